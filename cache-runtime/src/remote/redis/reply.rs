//! Reading a server's replies.

use redis::{FromRedisValue, Value};

use super::credentials::censor;
use crate::base::error::Error;

pub(super) fn unexpected() -> Error {
    Error::store("it gave a reply of another kind than the command has")
}

/// Whether one of `replies` is an error with this code.
pub(super) fn has_error(replies: &[Value], code: &str) -> bool {
    replies.iter().any(|reply| matches!(reply, Value::ServerError(error) if error.code() == code))
}

/// No command here has an error deeper in its reply.
#[inline]
pub(super) fn checked(reply: Value) -> Result<Value, Error> {
    match reply {
        Value::ServerError(error) => Err(censor(&error.into(), None)),
        reply => Ok(reply),
    }
}

pub(super) fn single_reply<T: FromRedisValue>(mut replies: Vec<Value>) -> Result<T, Error> {
    T::from_redis_value(checked(replies.pop().ok_or_else(unexpected)?)?).map_err(|_| unexpected())
}
