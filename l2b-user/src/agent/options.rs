//! What the command line gives the agent.

use std::path::PathBuf;

use l2b_core::config::{Config, ConfigError};

pub struct Options {
    pub config: Option<PathBuf>,
    pub bonds: Vec<String>,
    pub pin_dir: PathBuf,
    pub socket: PathBuf,
    pub state_dir: PathBuf,
}

impl Options {
    pub(super) fn load_config(&self) -> Result<Config, ConfigError> {
        Ok(crate::config_file::load(self.config.as_deref())?.with_bonds(&self.bonds))
    }
}
