//! Member-aware paths for large flows.
