//! Follows the guide in a new project.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use test_servers::Postgres;

const GUIDE: &str = include_str!("../../docs/guide.md");

struct Project {
    folder: PathBuf,
    database: Postgres,
}

impl Project {
    fn new() -> Self {
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("guide");
        drop(fs::remove_dir_all(folder.join("app")));
        fs::create_dir_all(folder.join("app")).unwrap();
        fs::copy("../../Cargo.lock", folder.join("app/Cargo.lock")).unwrap();
        Self { folder, database: Postgres::start() }
    }

    /// Writes the files of these steps.
    fn follow(&self, steps: std::ops::RangeInclusive<usize>) {
        let runtime = fs::canonicalize("../../cache-runtime").unwrap();
        let text = GUIDE.split("\n## ").enumerate().filter(|(step, _)| steps.contains(step));
        for block in text.flat_map(|(_, text)| text.split("```").skip(1).step_by(2)) {
            let (language, code) = block.split_once('\n').unwrap();
            if language == "sh" {
                continue;
            }
            let heading = code.lines().next().unwrap();
            let path = self.folder.join(&heading[heading.find("app/").unwrap()..]);
            let code = match language {
                // It lies inside this workspace, and is no part of it.
                "toml" => {
                    code.replace("../cache-runtime/cache-runtime", runtime.to_str().unwrap())
                        + "[workspace]"
                }
                _ if heading.contains("Add to") => fs::read_to_string(&path).unwrap() + code,
                _ => code.into(),
            };
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, code).unwrap();
        }
    }

    fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.folder.join("app")).env("DATABASE_URL", self.database.url());
        command
            .env("CARGO_TARGET_DIR", self.folder.join("target"))
            .env("CARGO_PROFILE_DEV_DEBUG", "0");
        command.env_remove("CACHE_AUDIT");
        command
    }

    /// Its output, as an `Err` if it fails or gives a warning.
    fn cargo(&self, task: &str, audit: &str) -> Result<String, String> {
        let output = self
            .command(env!("CARGO"))
            .args([task, "-q"])
            .env("CACHE_AUDIT", audit)
            .output()
            .unwrap();
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        if output.status.success() && !text.contains("warning") { Ok(text) } else { Err(text) }
    }

    fn serve(&self) -> Replica {
        let mut app = self.command(self.folder.join("target/debug/app"));
        let mut process = app.env("PORT", "0").stdout(Stdio::piped()).spawn().unwrap();
        let url = BufReader::new(process.stdout.take().unwrap()).lines().next();
        Replica { process, url: url.and_then(Result::ok).unwrap_or_default() }
    }
}

struct Replica {
    process: Child,
    url: String,
}

impl Replica {
    async fn send(&self, method: reqwest::Method, path: &str, body: &'static str) -> String {
        let client = reqwest::Client::builder().no_proxy().build().unwrap();
        let response =
            client.request(method, format!("{}{path}", self.url)).body(body).send().await;
        response.unwrap().error_for_status().unwrap().text().await.unwrap()
    }

    async fn get(&self, path: &str) -> String {
        self.send(reqwest::Method::GET, path, "").await
    }
}

impl Drop for Replica {
    fn drop(&mut self) {
        let _ = (self.process.kill(), self.process.wait());
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL, and builds a project; `tests/run` runs it"]
async fn each_step_does_what_the_guide_says() {
    let project = Project::new();
    project.follow(1..=2);
    let output = project.cargo("run", "0").unwrap();
    assert_eq!(["SELECT", "Ada"].map(|word| output.matches(word).count()), [1, 3], "{output}");

    project.follow(3..=9);
    assert!(project.cargo("test", "panic").unwrap().contains("1 passed"));

    project.follow(10..=10);
    project.cargo("build", "0").unwrap();
    let (one, other) = (project.serve(), project.serve());
    for replica in [&one, &other, &other] {
        assert!(replica.get("/users/1").await.contains("Ada"));
    }
    assert!(other.get("/stats").await.contains("local"));
    one.send(reqwest::Method::PUT, "/users/1", "Lin").await;
    assert!(one.get("/users/1").await.contains("Lin"));
    // Well within the `ttl`.
    let deadline = Instant::now() + Duration::from_secs(15);
    while !other.get("/users/1").await.contains("Lin") {
        assert!(Instant::now() < deadline, "the other replica stays stale");
    }

    let library = project.folder.join("app/src/lib.rs");
    fs::write(&library, fs::read_to_string(&library).unwrap().replace(r#", "user-names""#, ""))
        .unwrap();
    let failure = project.cargo("test", "panic").unwrap_err();
    assert!(failure.contains("cache audit: `app::Users::names`"), "{failure}");
}
