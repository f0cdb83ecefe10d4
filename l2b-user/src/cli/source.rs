//! Where `path` and `show topology` get their answers: the running agent, or a capture.

use std::path::PathBuf;

use anyhow::Result;
use l2b_core::topology::graph::{self, Graph, Scope};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{Paths, client};
use crate::replay;

#[derive(clap::Args)]
#[command(next_help_heading = "Database")]
pub struct Source {
    /// Read a capture, or `-` for standard input, in place of the running agent's database
    #[arg(long, value_name = "FILE")]
    capture: Option<PathBuf>,
    #[command(flatten)]
    scope: Scope,
}

impl Source {
    /// What `route` answers to `parameters`, or what `work` makes of the capture.
    pub fn ask<T: DeserializeOwned>(
        &self,
        paths: &Paths,
        route: &str,
        parameters: &impl Serialize,
        work: impl FnOnce(&[Graph]) -> Result<T>,
    ) -> Result<T> {
        let Some(capture) = &self.capture else {
            let objects = [serde_json::to_value(parameters)?, serde_json::to_value(&self.scope)?];
            let fields = objects.iter().filter_map(Value::as_object).flatten();
            let query = fields.filter_map(|(name, value)| match value {
                Value::Null => None,
                Value::String(text) => Some((name.as_str(), text.clone())),
                _ => Some((name.as_str(), value.to_string())),
            });
            return client::json(&paths.socket, route, &query.collect::<Vec<_>>());
        };
        let config = paths.load_config()?;
        let replayed = replay::file(capture, &config, |_, _| {})?;
        let remarks = replayed.census.remarks(replayed.routers.is_empty());
        (replayed.warnings.iter().chain(&remarks.warnings).chain(&remarks.notes))
            .for_each(super::complain);
        if let count @ 1.. = replayed.problems.len() {
            super::complain(format_args!(
                "problems in the capture: {count}; `l2b decode` lists them"
            ));
        }
        work(&graph::graphs(&replayed.routers, &config.code_points, &self.scope))
    }
}
