//! [`Store`] as Redis commands. None of them names keys in two slots of a cluster.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::try_join_all;
use redis::{Cmd, FromRedisValue, Pipeline, ToRedisArgs, Value, pipe};

use super::RedisStore;
use crate::remote::names;
use crate::remote::store::{Messages, Store, StoreError, StoreSettings, Stored};

// `pcall`, because a key of another type must be written over and not be an error for good.
const GET_OR_SET: &str = "
local values = {}
for i, key in ipairs(KEYS) do
  values[i] = redis.pcall('GET', key)
  if type(values[i]) ~= 'string' then
    redis.call('SET', key, ARGV[1], 'PX', ARGV[2])
    values[i] = ARGV[1]
  elseif redis.call('PTTL', key) < tonumber(ARGV[2]) then
    redis.call('PEXPIRE', key, ARGV[2])
  end
end
return values";

const TRY_LEASE: &str = "
local owner = redis.pcall('GET', KEYS[1])
if type(owner) == 'string' and owner ~= ARGV[1] and redis.call('PTTL', KEYS[1]) >= 0 then return 0 end
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
return 1";

const RELEASE: &str =
    "if redis.pcall('GET', KEYS[1]) == ARGV[1] then redis.call('DEL', KEYS[1]) end";

// The first key only routes the script. All messages so leave from the node that has the shared
// markers, which puts them in one order with each other and with the reads of those markers.
const DELETE_AND_PUBLISH: &str = "
for i = 2, #KEYS do redis.call('DEL', KEYS[i]) end
redis.call('PUBLISH', ARGV[1], ARGV[2])";

fn millis(duration: Duration) -> u64 {
    u64::try_from(duration.as_millis()).unwrap_or(u64::MAX).max(1)
}

/// The part of a key that decides its slot.
fn hash_tag(key: &str) -> &str {
    key.split_once('{').and_then(|(_, rest)| rest.split_once('}')).map_or(key, |(tag, _)| tag)
}

impl RedisStore {
    fn key_parts<'a>(&'a self, key: &'a str) -> [&'a str; 3] {
        [&self.namespace, ":", key]
    }

    fn key(&self, key: &str) -> String {
        self.key_parts(key).concat()
    }

    fn keys<'a>(&self, keys: impl IntoIterator<Item = &'a String>) -> Vec<String> {
        keys.into_iter().map(|key| self.key(key)).collect()
    }

    /// A command that takes only keys, built without growing.
    fn command(&self, name: &str, keys: &[String]) -> Cmd {
        let bytes: usize = keys.iter().flat_map(|key| self.key_parts(key)).map(str::len).sum();
        let (mut command, mut full) =
            (Cmd::with_capacity(1 + keys.len(), name.len() + bytes), String::with_capacity(bytes));
        command.arg(name);
        for key in keys {
            full.clear();
            full.extend(self.key_parts(key));
            command.arg(&full);
        }
        command
    }

    /// Databases have their own keys, but share channels.
    fn channel(&self) -> String {
        format!(
            "{}:invalidations:{}",
            self.namespace,
            self.connector.servers.nodes[0].redis_settings().db()
        )
    }

    /// Runs of `keys` that one command may name.
    fn by_slot<'a>(&self, keys: &'a [String]) -> impl Iterator<Item = &'a [String]> + use<'a> {
        let is_cluster = self.connector.servers.is_cluster;
        keys.chunk_by(move |one, next| !is_cluster || hash_tag(one) == hash_tag(next))
    }

    async fn run<T: FromRedisValue>(&self, commands: &Pipeline) -> Result<T, StoreError> {
        self.connector.run(commands, self.settings.timeout).await
    }

    async fn script<T: FromRedisValue>(
        &self,
        script: &str,
        keys: &[String],
        arguments: impl ToRedisArgs,
    ) -> Result<T, StoreError> {
        let mut commands = pipe();
        commands.cmd("EVAL").arg(script).arg(keys.len()).arg(keys).arg(arguments);
        self.run(&commands).await.map(|(value,)| value)
    }

    async fn get_in_one_slot(
        &self,
        keys: &[String],
        wants_lifetime: bool,
    ) -> Result<Vec<Option<Stored>>, StoreError> {
        let mut commands = Pipeline::with_capacity(2);
        // Asked first: if the key is replaced in between, the new value just seems older.
        if wants_lifetime {
            commands.add_command(self.command("PTTL", &keys[..1]));
        }
        // Unlike `GET`, this takes a key of another type as missing.
        commands.add_command(self.command("MGET", keys));
        let mut replies: Vec<Value> = self.run(&commands).await?;
        let Some(Value::Array(values)) = replies.pop() else {
            return Err("`MGET` gave no list".into());
        };
        let mut expires_in = match replies.pop() {
            Some(Value::Int(millis)) if millis != -1 => {
                Some(Duration::from_millis(millis.try_into().unwrap_or(0)))
            }
            _ => None,
        };
        let stored = |value| match (value, expires_in.take()) {
            (Value::BulkString(bytes), expires_in) => Some(Stored { bytes, expires_in }),
            _ => None,
        };
        Ok(values.into_iter().map(stored).collect())
    }
}

impl Store for RedisStore {
    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, StoreError> {
        Ok(self
            .get_in_one_slot(&[key.into()], false)
            .await?
            .pop()
            .flatten()
            .map(|stored| stored.bytes))
    }

    async fn set(&self, key: &str, value: &[u8], lifetime: Duration) -> Result<(), StoreError> {
        self.run(pipe().cmd("SET").arg(self.key(key)).arg(value).arg("PX").arg(millis(lifetime)))
            .await
    }

    async fn delete(&self, key: &str) -> Result<(), StoreError> {
        self.delete_and_publish(&[key.into()], None).await
    }

    fn settings(&self) -> StoreSettings {
        self.settings
    }

    async fn get_many(&self, keys: &[String]) -> Result<Vec<Option<Stored>>, StoreError> {
        if !self.connector.servers.is_cluster && !keys.is_empty() {
            return self.get_in_one_slot(keys, true).await;
        }
        let reads =
            self.by_slot(keys).enumerate().map(|(run, keys)| self.get_in_one_slot(keys, run == 0));
        Ok(try_join_all(reads).await?.into_iter().flatten().collect())
    }

    async fn get_or_set_many(
        &self,
        keys: &[String],
        value: &[u8],
        lifetime: Duration,
    ) -> Result<Vec<Vec<u8>>, StoreError> {
        let claim = async |keys| {
            self.script::<Vec<Vec<u8>>>(GET_OR_SET, &self.keys(keys), (value, millis(lifetime)))
                .await
        };
        Ok(try_join_all(self.by_slot(keys).map(claim)).await?.concat())
    }

    async fn try_lease(
        &self,
        key: &str,
        owner: &[u8],
        lifetime: Duration,
    ) -> Result<bool, StoreError> {
        self.script(TRY_LEASE, &[self.key(key)], (owner, millis(lifetime))).await
    }

    async fn release(&self, key: &str, owner: &[u8]) -> Result<(), StoreError> {
        self.script(RELEASE, &[self.key(key)], owner).await
    }

    async fn delete_and_publish(
        &self,
        keys: &[String],
        message: Option<&[u8]>,
    ) -> Result<(), StoreError> {
        let is_cluster = self.connector.servers.is_cluster;
        let goes_with_message = |key: &String| {
            message.is_some() && (!is_cluster || hash_tag(key) == hash_tag(names::ANY))
        };
        let (with_message, before): (Vec<_>, Vec<_>) =
            keys.iter().cloned().partition(goes_with_message);
        let delete =
            async |keys| self.run::<()>(pipe().add_command(self.command("DEL", keys))).await;
        try_join_all(self.by_slot(&before).map(delete)).await?;

        let Some(message) = message else { return Ok(()) };
        let keys = self.keys([&names::ANY.to_owned()].into_iter().chain(&with_message));
        self.script(DELETE_AND_PUBLISH, &keys, (self.channel(), message)).await
    }

    async fn subscribe(&self) -> Result<Option<Messages>, StoreError> {
        let messages = self.connector.subscribe(&self.channel()).await?.into_on_message();
        Ok(Some(messages.map(|message| message.get_payload_bytes().to_vec()).boxed()))
    }
}
