//! `#[automock]` goes beside `#[cache_proxy]` on an inherent `impl`, in either order. The mock is not cached.

#![deny(warnings)]

use std::future::Future;
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use cache_runtime::{cache_proxy, Cache};
use mockall::automock;

pub struct Above;

#[automock]
#[cache_proxy]
impl Above {
    async fn find(&self, id: u64) -> u64 {
        id
    }
}

pub struct Below;

#[cache_proxy(ttl = "1h")]
#[automock]
impl Below {
    async fn find(&self, id: u64) -> u64 {
        id
    }
}

fn now(future: impl Future<Output = u64>) -> Poll<u64> {
    pin!(future).poll(&mut Context::from_waker(Waker::noop()))
}

fn main() {
    let (mut one, mut other) = (MockAbove::new(), MockBelow::new());
    one.expect_find().times(2).return_const(7_u64);
    other.expect_find().times(2).return_const(7_u64);
    for _ in 0..2 {
        assert_eq!([now(Above.find(1)), now(Below.find(1))], [Poll::Ready(1); 2]);
        assert_eq!([now(one.find(1)), now(other.find(1))], [Poll::Ready(7); 2]);
    }
    assert_eq!(Cache::current().stats().total.local, 2);
}
