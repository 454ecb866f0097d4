//! The traps of `docs/pitfalls.md`, planted in a copy of the shop one at a time.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use crate::server::{self, Server};

enum FoundBy {
    Warning(&'static str),
    /// With the function that it names.
    Audit(&'static str),
}

struct Trap {
    /// What is added to `routes.rs`.
    code: &'static str,
    /// A piece of the shop, and what takes its place.
    edits: &'static [(&'static str, &'static str)],
    found_by: FoundBy,
}

const FAVOURITES: &str = "shop.favourites(user.id).await";
const ORDER: &str =
    "shop.order(order.user_id, order.product_id, order.quantity.get().into()).await";

const TRAPS: &[Trap] = &[
    // A method of a row.
    Trap {
        code: r#"impl crate::repos::User {
            #[cached_query(ttl = "1m")]
            async fn number(&self) -> i64 { self.id }
        }"#,
        edits: &[],
        found_by: FoundBy::Warning("self_not_in_key"),
    },
    // A write that is not marked.
    Trap {
        code: "",
        edits: &[(
            r#"#[cache_invalidate(tags = ["product:{product_id}", "orders:{user_id}"])]"#,
            "",
        )],
        found_by: FoundBy::Warning("cached_write"),
    },
    // A write that is no `async fn`.
    Trap {
        code: "",
        edits: &[(
            "    /// Short-lived",
            r#"fn restock(&self) -> impl Future<Output = sqlx::Result<()>> {
                async { sqlx::query("UPDATE shop_products SET stock = 9").execute(self.0.pool()?).await.map(drop) }
            }
            /// Short-lived"#,
        )],
        found_by: FoundBy::Warning("unchecked_method"),
    },
    // A read through a connection.
    Trap {
        code: r#"#[cached_query(ttl = "1m", skip(db))]
        async fn stock(db: &mut sqlx::AnyConnection) -> sqlx::Result<i64> {
            sqlx::query_scalar("SELECT SUM(stock) FROM shop_products").fetch_one(db).await
        }"#,
        edits: &[],
        found_by: FoundBy::Warning("open_transaction"),
    },
    // A handler that gives its own status.
    Trap {
        code: r#"#[cached_query(ttl = "1m", skip(shop))]
        async fn ranking(shop: ShopRepo) -> (StatusCode, Json<Vec<Sales>>) {
            let found = shop.bestsellers().await;
            (if found.is_ok() { StatusCode::OK } else { StatusCode::BAD_GATEWAY }, Json(found.unwrap_or_default()))
        }"#,
        edits: &[],
        found_by: FoundBy::Warning("stored_failure"),
    },
    // A read in one proxy of what another writes.
    Trap {
        code: r#"struct Reports(Db);
        #[cache_proxy]
        impl Reports {
            async fn orders(&self) -> sqlx::Result<i64> {
                let sql = "SELECT COUNT(*) FROM shop_users JOIN shop_orders ON id = user_id";
                sqlx::query_scalar(sql).fetch_one(self.0.pool()?).await
            }
        }"#,
        edits: &[(
            FAVOURITES,
            "Reports(shop.0.clone()).orders().await.and(shop.favourites(user.id).await)",
        )],
        found_by: FoundBy::Audit("Reports::orders"),
    },
    // A `vary` that the caller lacks.
    Trap {
        code: r#"tokio::task_local!(static USER: i64);
        #[cached_query(ttl = "1m", vary = USER.get(), skip(shop))]
        async fn own(shop: &ShopRepo) -> sqlx::Result<Vec<Sales>> { shop.favourites(USER.get()).await }
        #[cached_query(ttl = "1m", skip(shop))]
        async fn sidebar(shop: &ShopRepo) -> sqlx::Result<Vec<Sales>> { own(shop).await }"#,
        edits: &[(FAVOURITES, "USER.scope(user.id, sidebar(&shop)).await")],
        found_by: FoundBy::Audit("sidebar"),
    },
    // A per-request function inside a shared one.
    Trap {
        code: r#"tokio::task_local!(static USER: i64);
        #[cached_query]
        async fn current_user() -> i64 { USER.get() }
        #[cached_query(ttl = "1m", skip(shop))]
        async fn home(shop: &ShopRepo) -> sqlx::Result<Vec<Sales>> { shop.favourites(current_user().await).await }"#,
        edits: &[(FAVOURITES, "USER.scope(user.id, home(&shop)).await")],
        found_by: FoundBy::Audit("home"),
    },
    // A field of an argument that serde skips.
    Trap {
        code: r#"#[derive(serde::Serialize)]
        struct Filter { #[serde(skip)] user: i64 }
        #[cached_query(ttl = "1m", skip(shop))]
        async fn search(shop: &ShopRepo, filter: Filter) -> sqlx::Result<Vec<Sales>> { shop.favourites(filter.user).await }"#,
        edits: &[(FAVOURITES, "search(&shop, Filter { user: user.id }).await")],
        found_by: FoundBy::Audit("search"),
    },
    // Ages that add up: a ranking that may be a second old, inside an entry that lasts an hour.
    Trap {
        code: r#"#[cached_query(ttl = "1h", skip(shop))]
        async fn front_page(shop: &ShopRepo) -> sqlx::Result<Vec<Sales>> { shop.bestsellers().await }"#,
        edits: &[
            (FAVOURITES, "front_page(&shop).await"),
            ("(audit = false)", r#"(audit = false, ttl = "1s")"#),
        ],
        found_by: FoundBy::Audit("front_page"),
    },
    // A write in a task that has another cache.
    Trap {
        code: "",
        edits: &[(
            ORDER,
            "tokio::spawn(async move { shop.order(7, order.product_id, 5000).await }).await.unwrap()",
        )],
        found_by: FoundBy::Audit("ShopRepo::"),
    },
];

/// A workspace with only the shop in it. It stays, so that its dependencies are built once.
struct Copy(PathBuf);

impl Copy {
    fn new() -> Self {
        let shop = Path::new(env!("CARGO_MANIFEST_DIR"));
        let (root, folder) =
            (shop.join("../.."), Path::new(env!("CARGO_TARGET_TMPDIR")).join("traps"));
        fs::create_dir_all(folder.join("shop/src")).unwrap();
        let relocate = |line: &str| match line.split_once(" = ") {
            Some(("members", _)) => "members = [\"shop\"]\n".into(),
            _ => line.replace("path = \"", &format!("path = \"{}/", root.display())) + "\n",
        };
        let manifest: String =
            fs::read_to_string(root.join("Cargo.toml")).unwrap().lines().map(relocate).collect();
        fs::write(folder.join("Cargo.toml"), manifest).unwrap();
        fs::copy(root.join("Cargo.lock"), folder.join("Cargo.lock")).unwrap();
        fs::copy(shop.join("Cargo.toml"), folder.join("shop/Cargo.toml")).unwrap();
        Self(folder)
    }

    /// Builds the shop with these changes, and returns what the compiler says.
    fn build(&self, code: &str, edits: &[(&str, &str)]) -> String {
        let mut edited = 0;
        for file in Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("src")
            .read_dir()
            .unwrap()
            .map(Result::unwrap)
        {
            let mut text = fs::read_to_string(file.path()).unwrap();
            for (old, new) in edits {
                edited += text.matches(old).count();
                text = text.replace(old, new);
            }
            if file.file_name() == "routes.rs" && !code.is_empty() {
                text = format!("{text}use cache_runtime::{{cache_proxy, cached_query}};\n{code}");
            }
            fs::write(self.0.join("shop/src").join(file.file_name()), text).unwrap();
        }
        assert_eq!(edited, edits.len(), "the shop has changed under {edits:?}");
        let mut cargo = Command::new(env!("CARGO"));
        let output = cargo
            .args(["build", "--quiet", "--target-dir", "target"])
            .current_dir(&self.0)
            .output()
            .unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.success(), "{said}");
        said
    }
}

#[tokio::test]
#[ignore = "builds the shop twelve times; `tests/run` includes it"]
async fn a_warning_or_the_audit_finds_each_trap() {
    let copy = Copy::new();
    assert_eq!(copy.build("", &[]), "");
    for Trap { code, edits, found_by } in TRAPS {
        let said = copy.build(code, edits);
        let function = match found_by {
            FoundBy::Warning(name) => {
                assert!(said.contains(&format!("CacheWarning::{name}")), "{name}: {said}");
                continue;
            }
            FoundBy::Audit(function) => function,
        };
        let mut shop = server::shop(copy.0.join("target/debug/shop"));
        let (mut server, began) = (Server::start(shop.env("CACHE_AUDIT", "panic")), Instant::now());
        // The panic ends the connection.
        while server.browse_and_order(3).await.is_ok() {
            assert!(began.elapsed() < Duration::from_secs(30), "nothing found `{function}`");
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
        let errors = server.errors();
        let named = errors.split_once("cache audit: `").and_then(|(_, rest)| rest.split_once('`'));
        assert!(named.is_some_and(|(name, _)| name.contains(function)), "{function}: {errors}");
    }
}
