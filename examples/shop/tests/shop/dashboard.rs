//! The Grafana dashboard asks only for what the shop exports.

use std::time::{Duration, Instant};

use promql_parser::parser::{Expr, parse};
use promql_parser::util::{ExprVisitor, walk_expr};
use serde_json::Value;

use crate::server::Server;

/// The metrics in a query, each with the labels that it is filtered by.
#[derive(Default)]
struct Selectors(Vec<(String, Vec<String>)>);

impl ExprVisitor for Selectors {
    type Error = ();

    fn pre_visit(&mut self, expression: &Expr) -> Result<bool, ()> {
        let selector = match expression {
            Expr::VectorSelector(selector) => selector,
            Expr::MatrixSelector(matrix) => &matrix.vs,
            _ => return Ok(true),
        };
        let labels = selector.matchers.matchers.iter().map(|it| it.name.clone()).collect();
        self.0.push((selector.name.clone().ok_or(())?, labels));
        Ok(true)
    }
}

fn selectors() -> Vec<(String, Vec<String>)> {
    let dashboard: Value =
        serde_json::from_str(include_str!("../../grafana-dashboard.json")).unwrap();
    let mut found = Selectors::default();
    for panel in dashboard["panels"].as_array().unwrap() {
        let before = found.0.len();
        for target in panel["targets"].as_array().unwrap() {
            let query = target["expr"].as_str().unwrap().replace("$__rate_interval", "1m");
            walk_expr(&mut found, &parse(&query).expect(&query)).unwrap();
        }
        assert!(found.0.len() > before, "{} shows nothing", panel["title"]);
    }
    let variable = dashboard["templating"]["list"][1]["query"].as_str().unwrap();
    let (metric, label) = variable.strip_prefix("label_values(").unwrap().split_once(", ").unwrap();
    found.0.push((metric.into(), vec![label.trim_end_matches(')').into()]));
    found.0
}

#[tokio::test]
async fn each_query_is_promql_over_metrics_and_labels_that_the_shop_exports() {
    let (server, mut missing) = (Server::start(&mut crate::shop()), selectors());
    server.browse_and_order(3).await.unwrap();
    let began = Instant::now();
    while !missing.is_empty() {
        assert!(began.elapsed() < Duration::from_secs(30), "not exported: {missing:?}");
        tokio::time::sleep(Duration::from_millis(50)).await;
        let exported = server.get("/metrics").await.unwrap();
        missing.retain(|(metric, labels)| {
            !exported.lines().any(|line| {
                line.split(['{', ' ']).next() == Some(metric)
                    && labels.iter().all(|label| line.contains(&format!("{label}=\"")))
            })
        });
    }
}
