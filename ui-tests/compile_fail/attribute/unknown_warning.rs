use cache_runtime::cached_query;

#[cached_query(allow(open_transactions))]
async fn slip() {}

#[cached_query(allow(self_not_in_key))]
async fn has_another_fix() {}

#[cached_query(allow = "stored_failure")]
async fn not_a_list() {}

#[cached_query(audit = 0.5)]
async fn share() {}

fn main() {}
