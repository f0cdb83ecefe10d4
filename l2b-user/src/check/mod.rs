//! Checks of the host against the configuration.
