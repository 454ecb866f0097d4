//! [`Store`] as Redis commands. None of them names keys in two slots of a cluster.
//!
//! While a slot is being migrated, a command with several keys may be refused with `TRYAGAIN`. It is
//! then made key by key.

use std::io::Write;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use redis::{Cmd, Pipeline, RedisWrite, Value};
use tokio::time::Instant;

use super::reply::{checked, has_error, single_reply, unexpected};
use super::{RedisStore, scripts};
use crate::base::error::Error;
use crate::remote::names::{self, hash_tag};
use crate::remote::native::Native;
use crate::remote::operation::{Fault, TIMED_OUT};
use crate::remote::store::{
    Guard, Messages, Store, StoreError, StoreSettings, Stored, TIME_TO_LOAD,
};

fn millis(duration: Duration) -> u64 {
    u64::try_from(duration.as_millis()).unwrap_or(u64::MAX).max(1)
}

fn is_migrating(replies: &[Value], keys: &[&str]) -> bool {
    keys.len() > 1 && has_error(replies, "TRYAGAIN")
}

impl RedisStore {
    /// A command and, after `first`, its keys.
    #[inline]
    pub(super) fn command(&self, first: &[&str], keys: &[&str]) -> Cmd {
        let namespace = &self.config.namespace;
        let bytes = first.iter().chain(keys).map(|it| namespace.len() + 1 + it.len()).sum();
        let mut command = Cmd::with_capacity(first.len() + keys.len(), bytes);
        command.arg(first);
        for key in keys {
            let mut argument = command.writer_for_next_arg();
            for part in [namespace, ":", key] {
                // It writes to a `Vec`, which cannot fail.
                let _ = argument.write(part.as_bytes());
            }
        }
        command
    }

    pub(super) async fn ask(&self, key: &str, command: Cmd) -> Result<Vec<Value>, Fault> {
        let mut commands = Pipeline::with_capacity(1);
        commands.add_command(command);
        self.router().ask(key, commands).await
    }

    /// Databases have their own keys, but share channels.
    fn channel(&self) -> String {
        format!("{}:invalidations:{}", self.config.namespace, self.router().dialer.database())
    }

    /// Runs of `keys` that one command may name.
    fn by_slot<'a>(&self, keys: &'a [&'a str]) -> impl Iterator<Item = &'a [&'a str]> + use<'a> {
        let is_sharded = self.config.is_sharded;
        keys.chunk_by(move |one, next| !is_sharded || hash_tag(one) == hash_tag(next))
    }

    /// `None` if the keys must be read one by one.
    async fn get_at_once(
        &self,
        keys: &[&str],
        with_lifetime: bool,
    ) -> Result<Option<Stored>, Fault> {
        let mut commands = Pipeline::with_capacity(2);
        if with_lifetime {
            commands.add_command(self.command(&["PTTL"], &keys[..1]));
        }
        // Unlike `GET`, this takes a key of another type as missing.
        commands.add_command(self.command(&["MGET"], keys));
        let mut replies = self.router().ask(keys[0], commands).await?;
        if is_migrating(&replies, keys) {
            return Ok(None);
        }
        let values = values(checked(replies.pop().ok_or_else(unexpected)?)?)?;
        let millis: i64 = if with_lifetime { single_reply(replies)? } else { -1 };
        // Of a key that never expires it is -1, and of one that is missing -2.
        let expires_in =
            (millis != -1).then(|| Duration::from_millis(millis.try_into().unwrap_or(0)));
        Ok(Some(Stored { values, expires_in }))
    }

    async fn get_in_one_slot(&self, keys: &[&str], with_lifetime: bool) -> Result<Stored, Fault> {
        if let Some(stored) = self.get_at_once(keys, with_lifetime).await? {
            return Ok(stored);
        }
        let get = |(at, key)| self.get_at_once(key, with_lifetime && at == 0);
        let each = Box::pin(try_join_all(keys.chunks(1).enumerate().map(get))).await?;
        Ok(joined(each.into_iter().flatten().collect()))
    }

    async fn get_anywhere(&self, keys: &[&str], with_lifetime: bool) -> Result<Stored, StoreError> {
        if !self.config.is_sharded && !keys.is_empty() {
            return Ok(self.get_in_one_slot(keys, with_lifetime).await?);
        }
        let get = |(at, keys)| self.get_in_one_slot(keys, with_lifetime && at == 0);
        Ok(joined(try_join_all(self.by_slot(keys).enumerate().map(get)).await?))
    }

    async fn claim(
        &self,
        keys: &[&str],
        value: &[u8],
        lifetime: Duration,
    ) -> Result<Vec<Vec<u8>>, Fault> {
        let claim = |keys| self.eval(&scripts::GET_OR_SET, keys, (value, millis(lifetime)));
        let mut all = vec![claim(keys).await?];
        if is_migrating(&all[0], keys) {
            all = try_join_all(keys.chunks(1).map(claim)).await?;
        }
        let all: Result<Vec<Vec<Vec<u8>>>, _> = all.into_iter().map(single_reply).collect();
        Ok(all?.concat())
    }

    /// For a write that was asked for at `began`. Had it been held up, its key would outlive `lifetime`.
    async fn make_up_for_delay(
        &self,
        key: &str,
        began: Instant,
        lifetime: Duration,
    ) -> Result<(), Fault> {
        if began.elapsed() <= self.config.settings.timeout.min(lifetime / 10) {
            return Ok(());
        }
        let rest = millis(lifetime.saturating_sub(began.elapsed()));
        let shortened = Box::pin(self.eval(&scripts::SHORTEN, &[key], rest)).await;
        // The cache drops the key of a write that has timed out.
        shortened.ok().and_then(|it| single_reply::<()>(it).ok()).ok_or(TIMED_OUT.into())
    }

    async fn delete_in_one_slot(&self, keys: &[&str]) -> Result<(), Fault> {
        let delete = |keys: &[&str]| self.command(&["DEL"], keys);
        let replies = self.ask(keys[0], delete(keys)).await?;
        if !is_migrating(&replies, keys) {
            return Ok(single_reply(replies)?);
        }
        for key in keys {
            single_reply::<()>(self.ask(key, delete(&[key])).await?)?;
        }
        Ok(())
    }

    /// A node that fails does not keep the others from their part.
    async fn delete_anywhere(&self, keys: &[&str]) -> Result<(), Fault> {
        let runs = self.by_slot(keys).map(|keys| self.delete_in_one_slot(keys));
        join_all(runs).await.into_iter().collect()
    }

    async fn publish(&self, message: &[u8]) -> Result<(), Fault> {
        let arguments = (self.channel(), message);
        Ok(single_reply(self.eval(&scripts::PUBLISH, &[names::PROBE], arguments).await?)?)
    }

    /// `keys` are in the slot of the shared markers, or on the only node.
    async fn publish_with(&self, keys: &[&str], message: &[u8]) -> Result<(), Fault> {
        if keys.iter().all(|key| *key == names::PROBE) {
            return self.publish(message).await;
        }
        let (routed, arguments) = ([&[names::ANY], keys].concat(), (self.channel(), message));
        let replies = self.eval(&scripts::DELETE_AND_PUBLISH, &routed, arguments).await?;
        if !is_migrating(&replies, &routed) {
            return Ok(single_reply(replies)?);
        }
        // Without one atomic step, a load can take a new marker and miss the message. The second
        // round drops what such a load has stored, and any copy of that.
        for _ in 0..2 {
            try_join_all(keys.chunks(1).map(|key| self.delete_in_one_slot(key))).await?;
            self.publish(message).await?;
        }
        Ok(())
    }
}

#[inline]
fn values(reply: Value) -> Result<Vec<Option<Vec<u8>>>, Error> {
    let Value::Array(values) = reply else { return Err(unexpected()) };
    let bytes = |value| if let Value::BulkString(bytes) = value { Some(bytes) } else { None };
    // `collect` would reuse the reply's larger buffer, and then pay for shrinking it.
    let mut found = Vec::with_capacity(values.len());
    found.extend(values.into_iter().map(bytes));
    Ok(found)
}

fn joined(runs: Vec<Stored>) -> Stored {
    let expires_in = runs.first().and_then(|first| first.expires_in);
    Stored { values: runs.into_iter().flat_map(|run| run.values).collect(), expires_in }
}

impl Store for RedisStore {
    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, StoreError> {
        Ok(self.get_many(&[key]).await?.pop().flatten())
    }

    async fn set(&self, key: &str, value: &[u8], lifetime: Duration) -> Result<(), StoreError> {
        let (mut set, began) = (self.command(&["SET"], &[key]), Instant::now());
        set.arg(value).arg("PX").arg(millis(lifetime));
        single_reply::<()>(self.ask(key, set).await?).map_err(Fault::from)?;
        Ok(self.make_up_for_delay(key, began, lifetime).await?)
    }

    async fn delete(&self, key: &str) -> Result<(), StoreError> {
        Ok(self.delete_in_one_slot(&[key]).await?)
    }

    fn settings(&self) -> StoreSettings {
        self.config.settings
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
        let claims = self.by_slot(keys).map(|keys| self.claim(keys, value, lifetime));
        Ok(try_join_all(claims).await?.concat())
    }

    async fn set_guarded(
        &self,
        key: &str,
        value: &[u8],
        lifetime: Duration,
        guard: Guard<'_>,
    ) -> Result<bool, StoreError> {
        let arguments = (value, millis(lifetime), guard.value, millis(TIME_TO_LOAD));
        let began = Instant::now();
        let replies = self.eval(&scripts::SET_GUARDED, &[key, guard.key], arguments).await?;
        let is_written = single_reply(replies).map_err(Fault::from)?;
        if is_written {
            self.make_up_for_delay(key, began, lifetime).await?;
        }
        Ok(is_written)
    }

    async fn try_lease(
        &self,
        key: &str,
        owner: &[u8],
        lifetime: Duration,
    ) -> Result<bool, StoreError> {
        let replies = self.eval(&scripts::TRY_LEASE, &[key], (owner, millis(lifetime))).await?;
        Ok(single_reply(replies).map_err(Fault::from)?)
    }

    async fn release_lease(&self, key: &str, owner: &[u8]) -> Result<(), StoreError> {
        Ok(single_reply(self.eval(&scripts::RELEASE, &[key], owner).await?).map_err(Fault::from)?)
    }

    async fn delete_and_publish(
        &self,
        keys: &[&str],
        message: Option<&[u8]>,
    ) -> Result<(), StoreError> {
        let Some(message) = message.filter(|_| self.config.has_pubsub) else {
            return Ok(self.delete_anywhere(keys).await?);
        };
        let goes_with_message = |key: &&str| !self.config.is_sharded || names::is_shared(key);
        let (with_message, before): (Vec<_>, Vec<_>) =
            keys.iter().copied().partition(goes_with_message);
        self.delete_anywhere(&before).await?;
        Ok(self.publish_with(&with_message, message).await?)
    }

    async fn subscribe(&self) -> Result<Option<Messages>, StoreError> {
        let (router, channel) = (self.router(), &self.channel());
        router.keep_watch();
        if !self.config.has_pubsub {
            // The first calls wait for this, and so do not miss for want of a connection.
            let _met_again =
                router.on_node(names::PROBE, |it| async move { it.connected().await }).await;
            return Ok(None);
        }
        Ok(Some(
            router.on_node(names::PROBE, |it| async move { it.subscribe(channel).await }).await?,
        ))
    }

    fn native(&self) -> Option<&Native> {
        Some(&self.router().dialer.native)
    }
}
