//! A shop that is serving on a free port.

use std::io::{BufRead, BufReader, Read, Seek};
use std::process::{Child, ChildStdout, Command, Stdio};

pub struct Server {
    process: Child,
    _output: BufReader<ChildStdout>,
    errors: std::fs::File,
    url: String,
    client: reqwest::Client,
}

/// Runs `program` without the settings of whoever runs the tests.
pub fn shop(program: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut command = Command::new(program);
    command
        .env_remove("DATABASE_URL")
        .env_remove("REDIS_URL")
        .env_remove("CACHE_AUDIT")
        .env("PORT", "0");
    command
}

impl Server {
    pub fn start(shop: &mut Command) -> Self {
        let errors = tempfile::tempfile().unwrap();
        let shop = shop.arg("--serve").stdout(Stdio::piped()).stderr(errors.try_clone().unwrap());
        let mut process = shop.spawn().unwrap();
        let (mut output, mut line) =
            (BufReader::new(process.stdout.take().unwrap()), String::new());
        output.read_line(&mut line).unwrap();
        let client = reqwest::Client::builder().no_proxy().build().unwrap();
        Self { process, _output: output, errors, url: line.trim().replace("Serving ", ""), client }
    }

    pub async fn get(&self, path: &str) -> reqwest::Result<String> {
        self.client.get(format!("{}{path}", self.url)).send().await?.text().await
    }

    /// Looks at some pages, and orders so much of `product` that it tops every ranking.
    pub async fn browse_and_order(&self, product: u16) -> reqwest::Result<()> {
        for path in ["/users/user7@example.com", "/users/user8@example.com", "/bestsellers"] {
            self.get(path).await?;
        }
        self.get(&format!("/products/{product}")).await?;
        let order = serde_json::json!({ "user_id": 7, "product_id": product, "quantity": 5000 });
        let post = self.client.post(format!("{}/orders", self.url)).body(order.to_string());
        post.header("content-type", "application/json").send().await?.error_for_status().map(drop)
    }

    /// What it has written to standard error.
    pub fn errors(&mut self) -> String {
        let mut text = String::new();
        self.errors.rewind().unwrap();
        self.errors.read_to_string(&mut text).unwrap();
        text
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }
}
