//! Reads the configuration file, and the secret files that it names.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::Path;

use l2b_core::config::{Config, ConfigError};

pub const DEFAULT_PATH: &str = "/etc/l2b/l2b.toml";
const MAX_FILE: u64 = 4 << 20;

/// Reads the file that was named. With none named, the default file may be absent.
pub fn load(path: Option<&Path>) -> Result<Config, ConfigError> {
    let file = path.unwrap_or(Path::new(DEFAULT_PATH));
    let beside = |name: &Path| {
        let path = file.parent().unwrap_or(file).join(name);
        read_bounded(&path).map_err(|error| format!("cannot read {}: {error}", path.display()))
    };
    match read_bounded(file) {
        Ok(bytes) => Config::read(&bytes, file.display().to_string(), &beside),
        Err(error) if path.is_none() && error.kind() == ErrorKind::NotFound => {
            Ok(Config::default())
        }
        Err(error) => {
            let advice = match error.kind() {
                ErrorKind::PermissionDenied => "; run as root, or give another --config",
                _ => "",
            };
            Err(ConfigError(format!("cannot read {}: {error}{advice}", file.display())))
        }
    }
}

fn read_bounded(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE {
        return Err(io::Error::other(format!("it is larger than {} MiB", MAX_FILE >> 20)));
    }
    Ok(bytes)
}
