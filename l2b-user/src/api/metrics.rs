//! Prometheus metrics.

pub async fn scrape() {}
