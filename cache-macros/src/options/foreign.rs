//! Options as other caching crates spell them, `cached` above all.

/// What to write here in place of `option`.
pub(super) fn equivalent(option: &str) -> Option<&'static str> {
    Some(match option {
        "time" | "ttl_secs" | "ttl_millis" | "time_to_live" | "expire" | "lifetime"
        | "duration" => r#"the lifetime is `ttl`, as in `ttl = "30s"`"#,
        "expires" => {
            r#"the lifetime is `ttl`, as in `ttl = "30s"`, and a body gives one value its own with `control::set_ttl`"#
        }
        "size" | "max_size" | "capacity" | "max_capacity" => {
            "the bound of one function is `max_entries`, as in `max_entries = 1000`"
        }
        "unbound" | "shards" => {
            "all functions share the bounds of their cache, which are set with `Cache::builder().max_entries(..)`"
        }
        "result" => {
            "remove it, since of a `Result` only `Ok` is ever stored; to leave out more, use `cache_if`"
        }
        "cache_err" => "an `Err` is never stored; to cache an error, make it part of the value",
        "option" | "cache_none" => {
            r#"`None` is stored like any value, and `none_ttl = "0s"` leaves it out"#
        }
        "convert" => {
            "the key is `key = ..`, in plain Rust without quotes or a type, as in `key = user.id`"
        }
        "sync_writes" | "sync_writes_buckets" | "sync_lock" | "unsync_reads" => {
            "remove it, since concurrent calls with one key always share one load"
        }
        "result_fallback" => r#"the last good value covers an error with `fallback = "10m"`"#,
        "refresh" | "time_refresh" | "time_to_idle" | "tti" => {
            r#"an entry that lasts while it is being read has `ttl = "forever", idle = "10m"`"#
        }
        "force_refresh" => {
            "a caller reloads with `cache_runtime::refresh(..)`, and `bypass_if = ..` goes past the cache"
        }
        "ty" | "create" | "cache_name" => "the store is a `Cache`, which `cache = ..` chooses",
        "redis" | "disk" | "disk_dir" | "map_error" => {
            "the option `remote` uses the store of the cache, which is set with `Cache::builder().store(..)`"
        }
        "cache_prefix_block" => r#"the head of remote keys is `prefix`, as in `prefix = "users"`"#,
        "with_cached_flag" => "a caller learns of a hit with `cache_runtime::observe(..)`",
        "in_impl" => "remove it, since the attribute works on methods as it is",
        _ => return None,
    })
}
