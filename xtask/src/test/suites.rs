//! Builds the privileged suites, and makes the commands that run them.

use std::cell::RefCell;
use std::collections::HashMap;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, ensure};
use l2b_lab::tools;

use super::Options;
use crate::cargo;

pub const ALL: [&str; 4] = ["kernel", "network", "guest", "drivers"];

pub struct Suites<'a> {
    pub l2b: PathBuf,
    pub options: &'a Options,
    built: RefCell<HashMap<&'static str, PathBuf>>,
}

impl<'a> Suites<'a> {
    pub fn new(l2b: PathBuf, options: &'a Options) -> Self {
        Self { l2b, options, built: RefCell::default() }
    }

    /// After this, no command needs Cargo.
    pub fn build_all(&self) -> Result<()> {
        ALL.into_iter().try_for_each(|name| self.program(name).map(drop))
    }

    fn program(&self, name: &'static str) -> Result<PathBuf> {
        if let Some(program) = self.built.borrow().get(name) {
            return Ok(program.clone());
        }
        let build = ["test", "--no-run", "--package", "l2b-lab", "--test", name];
        let program = cargo::executable(&build, name)?;
        self.built.borrow_mut().insert(name, program.clone());
        Ok(program)
    }

    /// `selection` applies unless the options choose otherwise. An empty one is the whole suite.
    pub fn command(&self, name: &'static str, selection: &[&str]) -> Result<Command> {
        let (program, options) = (self.program(name)?, self.options);
        let mut suite = tools::command(&program);
        if options.is_selective() {
            // A test that has been renamed must not drop out in silence.
            let tests = tools::output(tools::command(program).arg("--list"))?;
            let stale = selection.iter().find(|part| !tests.contains(**part));
            ensure!(stale.is_none(), "the `{name}` suite has no test like {stale:?}");
            suite.args(selection);
        }
        suite.args(&options.filter).env("L2B", &self.l2b);
        suite.envs(options.full.then_some(("L2B_FULL", "1")));
        // A guest gets only the variables that are set on the command.
        for name in ["L2B_SEED", "L2B_ROUNDS", "L2B_LOG", "RUST_TEST_THREADS"] {
            suite.envs(std::env::var_os(name).map(|value| (name, value)));
        }
        Ok(suite)
    }
}
