//! [`Store`] as Redis commands. None of them names keys in two slots of a cluster.

use std::io::Write;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::try_join_all;
use redis::{Cmd, FromRedisValue, Pipeline, RedisWrite, ToRedisArgs, Value};

use super::RedisStore;
use super::connection::Request;
use crate::remote::names::{self, hash_tag};
use crate::remote::store::{
    Guard, Messages, Store, StoreError, StoreSettings, Stored, TIME_TO_LOAD,
};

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

// From then on the guard is of use only to other loads in flight, and need not last with the entry.
const SET_GUARDED: &str = "
if redis.pcall('GET', KEYS[2]) ~= ARGV[3] then return 0 end
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
redis.call('PEXPIRE', KEYS[2], ARGV[4])
return 1";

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

const UNEXPECTED: &str = "it gave a reply of another kind than the command has";

fn millis(duration: Duration) -> u64 {
    u64::try_from(duration.as_millis()).unwrap_or(u64::MAX).max(1)
}

impl RedisStore {
    /// A command and, after `first`, its keys.
    #[inline]
    fn command(&self, first: &[&str], keys: &[&str]) -> Cmd {
        let bytes = first.iter().chain(keys).map(|it| self.namespace.len() + 1 + it.len()).sum();
        let mut command = Cmd::with_capacity(first.len() + keys.len(), bytes);
        command.arg(first);
        for key in keys {
            let mut argument = command.writer_for_next_arg();
            for part in [&self.namespace, ":", key] {
                // It writes to a `Vec`, which cannot fail.
                let _ = argument.write(part.as_bytes());
            }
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
    fn by_slot<'a>(&self, keys: &'a [&'a str]) -> impl Iterator<Item = &'a [&'a str]> + use<'a> {
        let is_cluster = self.connector.servers.is_cluster;
        keys.chunk_by(move |one, next| !is_cluster || hash_tag(one) == hash_tag(next))
    }

    async fn run<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, StoreError> {
        let reply = self.connector.run(Request::One(command), self.settings.timeout).await?;
        T::from_redis_value(reply).map_err(|_| UNEXPECTED.into())
    }

    async fn script<T: FromRedisValue>(
        &self,
        script: &str,
        keys: &[&str],
        arguments: impl ToRedisArgs,
    ) -> Result<T, StoreError> {
        self.run(self.command(&["EVAL", script, &keys.len().to_string()], keys).arg(arguments))
            .await
    }

    async fn get_in_one_slot(
        &self,
        keys: &[&str],
        with_lifetime: bool,
    ) -> Result<Stored, StoreError> {
        // Unlike `GET`, this takes a key of another type as missing.
        let get = self.command(&["MGET"], keys);
        if !with_lifetime {
            return values(self.run(&get).await?).map(Stored::new);
        }
        let mut both = Pipeline::with_capacity(2);
        both.add_command(self.command(&["PTTL"], &keys[..1])).add_command(get);
        let replies = self.connector.run(Request::Many(&both), self.settings.timeout).await?;
        let replies = replies.into_sequence().ok().and_then(|it| <[_; 2]>::try_from(it).ok());
        let Some([Value::Int(millis), found]) = replies else { return Err(UNEXPECTED.into()) };
        // Of a key that never expires it is -1, and of one that is missing -2.
        let expires_in =
            (millis != -1).then(|| Duration::from_millis(millis.try_into().unwrap_or(0)));
        Ok(Stored { values: values(found)?, expires_in })
    }

    async fn get_anywhere(&self, keys: &[&str], with_lifetime: bool) -> Result<Stored, StoreError> {
        if !self.connector.servers.is_cluster && !keys.is_empty() {
            return self.get_in_one_slot(keys, with_lifetime).await;
        }
        let read = |(run, keys)| self.get_in_one_slot(keys, with_lifetime && run == 0);
        let runs = try_join_all(self.by_slot(keys).enumerate().map(read)).await?;
        let expires_in = runs.first().and_then(|first| first.expires_in);
        Ok(Stored { values: runs.into_iter().flat_map(|run| run.values).collect(), expires_in })
    }
}

#[inline]
fn values(reply: Value) -> Result<Vec<Option<Vec<u8>>>, StoreError> {
    let Value::Array(values) = reply else { return Err(UNEXPECTED.into()) };
    let bytes = |value| if let Value::BulkString(bytes) = value { Some(bytes) } else { None };
    // `collect` would reuse the reply's larger buffer, and then pay for shrinking it.
    let mut found = Vec::with_capacity(values.len());
    found.extend(values.into_iter().map(bytes));
    Ok(found)
}

impl Store for RedisStore {
    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, StoreError> {
        Ok(self.get_many(&[key]).await?.pop().flatten())
    }

    async fn set(&self, key: &str, value: &[u8], lifetime: Duration) -> Result<(), StoreError> {
        self.run(self.command(&["SET"], &[key]).arg(value).arg("PX").arg(millis(lifetime))).await
    }

    async fn delete(&self, key: &str) -> Result<(), StoreError> {
        self.delete_and_publish(&[key], None).await
    }

    fn settings(&self) -> StoreSettings {
        self.settings
    }

    async fn get_many(&self, keys: &[&str]) -> Result<Vec<Option<Vec<u8>>>, StoreError> {
        Ok(self.get_anywhere(keys, false).await?.values)
    }

    fn get_many_with_expiry(
        &self,
        keys: &[&str],
    ) -> impl Future<Output = Result<Stored, StoreError>> + Send {
        self.get_anywhere(keys, true)
    }

    async fn get_or_set_many(
        &self,
        keys: &[&str],
        value: &[u8],
        lifetime: Duration,
    ) -> Result<Vec<Vec<u8>>, StoreError> {
        let claim = |keys| self.script::<Vec<Vec<u8>>>(GET_OR_SET, keys, (value, millis(lifetime)));
        Ok(try_join_all(self.by_slot(keys).map(claim)).await?.concat())
    }

    async fn set_guarded(
        &self,
        key: &str,
        value: &[u8],
        lifetime: Duration,
        guard: Guard<'_>,
    ) -> Result<bool, StoreError> {
        let arguments = (value, millis(lifetime), guard.value, millis(TIME_TO_LOAD));
        self.script(SET_GUARDED, &[key, guard.key], arguments).await
    }

    async fn try_lease(
        &self,
        key: &str,
        owner: &[u8],
        lifetime: Duration,
    ) -> Result<bool, StoreError> {
        self.script(TRY_LEASE, &[key], (owner, millis(lifetime))).await
    }

    async fn release_lease(&self, key: &str, owner: &[u8]) -> Result<(), StoreError> {
        self.script(RELEASE, &[key], owner).await
    }

    async fn delete_and_publish(
        &self,
        keys: &[&str],
        message: Option<&[u8]>,
    ) -> Result<(), StoreError> {
        let is_cluster = self.connector.servers.is_cluster;
        let goes_with_message =
            |key: &&str| message.is_some() && (!is_cluster || names::is_shared(key));
        let (with_message, before): (Vec<_>, Vec<_>) =
            keys.iter().copied().partition(goes_with_message);
        let delete = async |keys| self.run::<()>(&self.command(&["DEL"], keys)).await;
        try_join_all(self.by_slot(&before).map(delete)).await?;

        let Some(message) = message else { return Ok(()) };
        let keys = [&[names::ANY], &with_message[..]].concat();
        self.script(DELETE_AND_PUBLISH, &keys, (self.channel(), message)).await
    }

    async fn subscribe(&self) -> Result<Option<Messages>, StoreError> {
        let messages = self.connector.subscribe(&self.channel()).await?.into_on_message();
        Ok(Some(messages.map(|message| message.get_payload_bytes().to_vec()).boxed()))
    }
}
