use cache_runtime::cache_proxy;

struct Query;

impl Query {
    async fn fetch(self) -> u64 {
        1
    }

    async fn execute(self) -> u64 {
        1
    }

    async fn commit(self) -> u64 {
        1
    }
}

fn insert_into(_: &str) -> Query {
    Query
}

fn query(_: &str) -> Query {
    Query
}

async fn delete_row(id: u64) -> bool {
    id > 0
}

struct Jobs;

#[cache_proxy]
impl Jobs {
    async fn next(&self) -> u64 {
        query("UPDATE jobs SET taken = true RETURNING id").fetch().await
    }

    async fn first(&self) -> u64 {
        query(r#"select id from "jobs" for update"#).fetch().await
    }

    async fn run(&self, sql: &str) -> u64 {
        query(sql).execute().await
    }

    async fn finish(&self, id: u64) -> bool {
        delete_row(id).await
    }

    async fn claim_job(&self) -> u64 {
        1
    }

    async fn increment_view_count(&self) -> u64 {
        1
    }

    async fn mark_seen(&self) -> u64 {
        1
    }

    async fn settle(&self) -> u64 {
        query("").commit().await
    }

    async fn note(&self) -> u64 {
        insert_into("notes").fetch().await
    }

    async fn find_or_create(&self) -> u64 {
        1
    }

    async fn mark_job_status(&self) -> u64 {
        1
    }
}
