use cache_runtime::{cache_invalidate, cached_query};

#[cached_query(ttl = "30s")]
fn find(id: u64) -> u64 {
    id
}

#[cache_invalidate(prefix = "users")]
fn save() {}

fn main() {
    // Both are still there, so these are no further errors.
    let _: u64 = find(1);
    save();
}
