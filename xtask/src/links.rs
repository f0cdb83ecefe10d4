//! Finds relative links in Markdown that lead to no file or no heading.

use std::collections::BTreeSet;
use std::fs;
use std::ops::Range;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result};
use pulldown_cmark::{Event, LinkType, Options, Parser, Tag, TagEnd};

/// A relative link or image, or the definition of a reference to one.
pub struct Link {
    pub destination: String,
    /// All of it, with its text.
    pub span: Range<usize>,
}

impl Link {
    /// The path, which is empty within a page, and the anchor.
    pub fn parts(&self) -> (&str, &str) {
        self.destination.split_once('#').unwrap_or((&self.destination, ""))
    }

    /// Where it leads from `page`, both from the root. There is none if it leaves the root.
    pub fn target(&self, page: &Path) -> Option<PathBuf> {
        let (path, _) = self.parts();
        let mut target = if path.is_empty() { page } else { page.parent()? }.to_owned();
        for component in Path::new(path).components() {
            match component {
                Component::Normal(name) => target.push(name),
                Component::CurDir => {}
                Component::ParentDir if target.pop() => {}
                _ => return None,
            }
        }
        Some(target)
    }
}

fn parse(text: &str) -> Parser<'_> {
    Parser::new_ext(text, Options::ENABLE_TABLES | Options::ENABLE_FOOTNOTES)
}

/// The links of a page, in the order of their ends.
pub fn find(text: &str) -> Vec<Link> {
    let parser = parse(text);
    let definitions = parser.reference_definitions().iter();
    let mut links: Vec<_> = definitions
        .map(|(_, it)| Link { destination: it.dest.to_string(), span: it.span.clone() })
        .collect();
    for (event, span) in parser.into_offset_iter() {
        if let Event::Start(
            Tag::Link { link_type: LinkType::Inline, dest_url, .. }
            | Tag::Image { link_type: LinkType::Inline, dest_url, .. },
        ) = event
        {
            links.push(Link { destination: dest_url.to_string(), span });
        }
    }
    links.retain(|link| !link.parts().0.contains(':'));
    links.sort_by_key(|link| link.span.end);
    links
}

/// The anchors that GitHub gives to the headings of a page.
fn anchors(text: &str) -> BTreeSet<String> {
    let (mut anchors, mut heading) = (BTreeSet::new(), String::new());
    for event in parse(text) {
        match event {
            Event::Start(Tag::Heading { .. }) => heading.clear(),
            Event::Text(text) | Event::Code(text) => heading.push_str(&text),
            Event::End(TagEnd::Heading(_)) => {
                let mut anchor = heading.to_lowercase().replace(' ', "-");
                anchor.retain(|c| c.is_alphanumeric() || c == '-' || c == '_');
                let repeats = (1..=anchors.len()).map(|count| format!("{anchor}-{count}"));
                let free =
                    [anchor.clone()].into_iter().chain(repeats).find(|it| !anchors.contains(it));
                anchors.extend(free);
            }
            _ => {}
        }
    }
    anchors
}

pub fn is_page(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "md")
}

pub fn read(root: &Path, page: &Path) -> Result<String> {
    fs::read_to_string(root.join(page)).with_context(|| format!("cannot read {}", page.display()))
}

/// A line for each dead link in the Markdown among `files`, which are relative to `root`.
pub fn dead(root: &Path, files: &[PathBuf]) -> Result<Vec<String>> {
    let mut dead = Vec::new();
    for page in files.iter().filter(|file| is_page(file)) {
        let text = read(root, page)?;
        for link in find(&text) {
            let (_, anchor) = link.parts();
            let fault = match link.target(page).filter(|target| root.join(target).exists()) {
                None => "no such file",
                Some(target) if anchor.is_empty() || !is_page(&target) => continue,
                Some(target) if anchors(&read(root, &target)?).contains(anchor) => continue,
                Some(_) => "no such heading",
            };
            let line = text[..link.span.start].matches('\n').count() + 1;
            dead.push(format!("{}:{line}: {}: {fault}", page.display(), link.destination));
        }
    }
    Ok(dead)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn dead_in(text: &str) -> Vec<String> {
        let root = tempfile::tempdir().unwrap();
        fs::create_dir(root.path().join("docs")).unwrap();
        fs::write(root.path().join("b.md"), "# There\n```sh\n# comment\n```\n").unwrap();
        fs::write(root.path().join("docs/a.md"), text).unwrap();
        dead(root.path(), &["docs/a.md".into()]).unwrap()
    }

    #[test]
    fn live_links_other_sites_and_code_pass() {
        let text = "# Here\n[a](#here) [b](./../b.md#there) [c](../docs) [d](https://example.org/x) `[e](x)`";
        assert_eq!(dead_in(text), [""; 0]);
    }

    #[test]
    fn each_dead_link_is_named_with_its_line() {
        let text = "![a](a.svg)\n[b](#there)\n[c](../b.md#comment)\n[d](../..) [e](/)\n\n[f]: b.md";
        let expected = [
            "docs/a.md:1: a.svg: no such file",
            "docs/a.md:2: #there: no such heading",
            "docs/a.md:3: ../b.md#comment: no such heading",
            "docs/a.md:4: ../..: no such file",
            "docs/a.md:4: /: no such file",
            "docs/a.md:6: b.md: no such file",
        ];
        assert_eq!(dead_in(text), expected);
    }

    #[test]
    fn anchors_drop_punctuation_and_number_repeats() {
        let anchors = anchors("# `l2b show`: IS-IS's *a_b*\n## Keys\ntext\n## Keys\n## Keys");
        assert_eq!(Vec::from_iter(anchors), ["keys", "keys-1", "keys-2", "l2b-show-is-iss-a_b"]);
    }
}
