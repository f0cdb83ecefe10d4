//! Configuration errors: the file, the line, the cause and a suggestion, and never a secret.

use std::ops::Range;

/// Wrong configuration or usage. The command exits with status 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(pub String);

/// A complaint about some part of the file.
#[derive(Debug)]
pub struct Invalid {
    span: Range<usize>,
    why: String,
}

impl Invalid {
    /// An empty span at zero stands for the command line.
    pub fn new(span: Range<usize>, why: impl Into<String>) -> Self {
        Self { span, why: why.into() }
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Source {
    name: String,
    line_ends: Vec<usize>,
}

impl Source {
    pub fn new(name: String, text: &str) -> Self {
        Self { name, line_ends: text.match_indices('\n').map(|(at, _)| at).collect() }
    }

    fn line(&self, at: usize) -> usize {
        self.line_ends.partition_point(|end| *end < at)
    }

    pub fn locate(&self, Invalid { span, why }: Invalid) -> ConfigError {
        let why = crate::text::escape(&why);
        if span == (0..0) {
            return ConfigError(why);
        }
        ConfigError(format!("{}, line {}: {why}", self.name, self.line(span.start) + 1))
    }

    /// Rewords the parser's error, which would quote the line.
    pub fn explain(&self, text: &str, error: &toml::de::Error) -> ConfigError {
        let span = error.span().unwrap_or_default();
        let (start, why) = (span.start, super::explain::explain(text, span, error.message()));
        self.locate(Invalid::new(start..start + 1, why))
    }
}

/// "; did you mean `x`?" for the nearest known name, or nothing if none is near.
pub fn suggestion<'a>(wrong: &str, known: impl Iterator<Item = &'a str>) -> String {
    let scored = known.map(|name| (strsim::jaro_winkler(&wrong.to_lowercase(), name), name));
    let best = scored.filter(|(score, _)| *score > 0.8).max_by(|a, b| a.0.total_cmp(&b.0));
    best.map(|(_, name)| format!("; did you mean `{name}`?")).unwrap_or_default()
}

/// Reads an integer that must lie in a range.
pub(super) fn within<'de, const MIN: u32, const MAX: u32, T, D>(input: D) -> Result<T, D::Error>
where
    D: serde::Deserializer<'de>,
    T: From<u32>,
{
    let value: i64 = serde::Deserialize::deserialize(input)?;
    let allowed = u32::try_from(value).ok().filter(|value| (MIN..=MAX).contains(value));
    allowed
        .map(T::from)
        .ok_or_else(|| serde::de::Error::custom(format!("{value} is not between {MIN} and {MAX}")))
}
