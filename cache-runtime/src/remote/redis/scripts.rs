//! The Lua scripts, and sending them by their hash.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;

use redis::{Cmd, ToRedisArgs, Value};

use super::RedisStore;
use super::reply::has_error;
use crate::remote::operation::Fault;

pub(super) struct Script {
    text: &'static str,
    hash: OnceLock<String>,
}

const fn script(text: &'static str) -> Script {
    Script { text, hash: OnceLock::new() }
}

// `pcall`, because a key of another type must be written over and not be an error for good.
pub(super) static GET_OR_SET: Script = script(
    "local values = {}
for i, key in ipairs(KEYS) do
  values[i] = redis.pcall('GET', key)
  if type(values[i]) ~= 'string' then
    redis.call('SET', key, ARGV[1], 'PX', ARGV[2])
    values[i] = ARGV[1]
  elseif redis.call('PTTL', key) < tonumber(ARGV[2]) then
    redis.call('PEXPIRE', key, ARGV[2])
  end
end
return values",
);

// From then on the guard is of use only to other loads in flight, and need not last with the entry.
pub(super) static SET_GUARDED: Script = script(
    "if redis.pcall('GET', KEYS[2]) ~= ARGV[3] then return 0 end
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
redis.call('PEXPIRE', KEYS[2], ARGV[4])
return 1",
);

pub(super) static SHORTEN: Script = script(
    "if redis.call('PTTL', KEYS[1]) > tonumber(ARGV[1]) then redis.call('PEXPIRE', KEYS[1], ARGV[1]) end",
);

pub(super) static TRY_LEASE: Script = script(
    "local owner = redis.pcall('GET', KEYS[1])
if type(owner) == 'string' and owner ~= ARGV[1] and redis.call('PTTL', KEYS[1]) >= 0 then return 0 end
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
return 1",
);

pub(super) static RELEASE: Script =
    script("if redis.pcall('GET', KEYS[1]) == ARGV[1] then redis.call('DEL', KEYS[1]) end");

// The first key only routes the script. All messages so leave from the node that has the shared
// markers, which puts them in one order with each other and with the reads of those markers.
pub(super) static DELETE_AND_PUBLISH: Script = script(
    "for i = 2, #KEYS do redis.call('DEL', KEYS[i]) end
redis.call('PUBLISH', ARGV[1], ARGV[2])",
);

// With one key it runs while its slot is being migrated. The write makes a replica refuse it.
pub(super) static PUBLISH: Script =
    script("redis.call('DEL', KEYS[1]) redis.call('PUBLISH', ARGV[1], ARGV[2])");

impl RedisStore {
    /// Its one reply. `keys` are in one slot, and there is at least one.
    pub(super) async fn eval(
        &self,
        script: &Script,
        keys: &[&str],
        arguments: impl ToRedisArgs,
    ) -> Result<Vec<Value>, Fault> {
        let call = |how, what| -> Cmd {
            let mut call = self.command(&[how, what, &keys.len().to_string()], keys);
            call.arg(&arguments);
            call
        };
        let dialer = &self.router().dialer;
        if dialer.may_send_hashes.load(Relaxed) {
            let hash =
                script.hash.get_or_init(|| redis::Script::new(script.text).get_hash().into());
            let replies = self.ask(keys[0], call("EVALSHA", hash)).await?;
            let is_refused = |reply: &Value| {
                let text = if let Value::ServerError(it) = reply { it.details() } else { None };
                text.is_some_and(|text| text.to_lowercase().contains("'evalsha'"))
            };
            if replies.iter().any(is_refused) {
                dialer.may_send_hashes.store(false, Relaxed);
                dialer.warn(false, true);
            } else if !has_error(&replies, "NOSCRIPT") {
                return Ok(replies);
            }
        }
        // The server keeps it, for the next time.
        self.ask(keys[0], call("EVAL", script.text)).await
    }
}
