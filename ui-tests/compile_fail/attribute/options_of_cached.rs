use cache_runtime::cached_query;

#[cached_query(size = 100)]
async fn find_0() {}

#[cached_query(time = 60)]
async fn find_1() {}

#[cached_query(result = true)]
async fn find_2() {}

#[cached_query(option = true)]
async fn find_3() {}

#[cached_query(key = "String", convert = r#"{ id }"#)]
async fn find_4() {}

#[cached_query(sync_writes = "by_key")]
async fn find_5() {}

#[cached_query(result_fallback = true)]
async fn find_6() {}

#[cached_query(with_cached_flag = true)]
async fn find_7() {}

fn main() {}
