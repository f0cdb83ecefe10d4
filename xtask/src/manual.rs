//! Lays out the manual as the package installs it: docs/, an index, and the files that they link to.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::links;

const README: &str = "README.md";
const INDEX: &str = "index.md";
/// The README's list of pages, which becomes the index.
const LIST: &str = "\n## The manual\n";

/// Fails on a dead link, in the repository at `root` or in its manual as installed.
pub fn check(root: &Path) -> Result<()> {
    let dead = links::dead(root, &[vec![README.into()], files(root, "docs".as_ref())?].concat())?;
    ensure!(dead.is_empty(), "dead links:\n  {}", dead.join("\n  "));
    install(root, tempfile::tempdir()?.path())
}

/// Writes the manual into `directory`, and fails if a link is dead there.
pub fn install(root: &Path, directory: &Path) -> Result<()> {
    let readme = links::read(root, README.as_ref())?;
    let (_, list) = readme.split_once(LIST).context("README.md has no `## The manual` to index")?;
    let list = list.split("\n## ").next().unwrap_or(list).replace("\n###", "\n##");
    let mut wanted = files(root, "docs".as_ref())?;
    let index = relink(root, README.as_ref(), INDEX.as_ref(), &list, &mut wanted);
    fs::create_dir_all(directory)?;
    fs::write(directory.join(INDEX), format!("# The l2b manual\n{index}"))?;

    let mut installed = vec![PathBuf::from(INDEX)];
    while let Some(file) = wanted.pop() {
        let to = place(&file);
        if installed.contains(&to) {
            continue;
        }
        let contents = match links::is_page(&file) {
            true => relink(root, &file, &to, &links::read(root, &file)?, &mut wanted).into(),
            false => fs::read(root.join(&file))?,
        };
        fs::create_dir_all(directory.join(&to).with_file_name(""))?;
        fs::write(directory.join(&to), contents)?;
        installed.push(to);
    }
    let dead = links::dead(directory, &installed)?;
    ensure!(dead.is_empty(), "dead links in the packaged manual:\n  {}", dead.join("\n  "));
    Ok(())
}

fn files(root: &Path, directory: &Path) -> Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(root.join(directory))? {
        let path = directory.join(entry?.file_name());
        found.extend(if root.join(&path).is_dir() { files(root, &path)? } else { vec![path] });
    }
    found.sort();
    Ok(found)
}

/// Where a file of the repository goes in the manual.
fn place(file: &Path) -> PathBuf {
    match (file.strip_prefix("docs"), file.strip_prefix("packaging")) {
        (Ok(page), _) => page.to_owned(),
        (_, Ok(example)) => Path::new("examples").join(example),
        _ => Path::new("source").join(file),
    }
}

/// The text of a page that moves, with its links mended. Their targets are added to `wanted`.
fn relink(root: &Path, from: &Path, to: &Path, text: &str, wanted: &mut Vec<PathBuf>) -> String {
    let mut edits = Vec::new();
    for link in links::find(text) {
        let Some(target) = link.target(from) else { continue };
        let (start, source) = (link.span.start, &text[link.span.clone()]);
        if root.join(&target).is_dir() {
            // A whole directory of the source is not worth installing, so only the words stay.
            if let Some(end) = source.rfind("](") {
                edits.push((start..start + 1, String::new()));
                edits.push((start + end..link.span.end, String::new()));
            }
        } else if root.join(&target).is_file() && place(&target) != to {
            let Some(at) = source.rfind(&link.destination).map(|at| start + at) else { continue };
            let up = "../".repeat(to.components().count() - 1);
            edits
                .push((at..at + link.parts().0.len(), format!("{up}{}", place(&target).display())));
            wanted.push(target);
        }
    }
    edits.sort_by_key(|(range, _)| range.start);
    let mut text = text.to_owned();
    for (range, replacement) in edits.into_iter().rev() {
        text.replace_range(range, &replacement);
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    fn repository(page: &str) -> tempfile::TempDir {
        let root = tempfile::tempdir().unwrap();
        let readme =
            "# l2b\n\n## The manual\n\n### Start\n[A](docs/a.md) [B](#limits)\n\n## Limits\n";
        let others = [("packaging/l2b.toml", "key"), ("tests/x.txt", "x")];
        for (path, text) in [(README, readme), ("docs/a.md", page)].into_iter().chain(others) {
            fs::create_dir_all(root.path().join(path).with_file_name("")).unwrap();
            fs::write(root.path().join(path), text).unwrap();
        }
        root
    }

    #[test]
    fn the_index_is_the_readmes_list_and_linked_files_come_along() {
        let root =
            repository("[a](../packaging/l2b.toml) [b](../tests) [c]\n\n[c]: ../tests/x.txt");
        let manual = tempfile::tempdir().unwrap();
        install(root.path(), manual.path()).unwrap();
        let read = |path: &str| links::read(manual.path(), path.as_ref()).unwrap();
        let index = "# The l2b manual\n\n## Start\n[A](a.md) [B](source/README.md#limits)\n";
        assert_eq!(read(INDEX), index);
        assert_eq!(read("a.md"), "[a](examples/l2b.toml) b [c]\n\n[c]: source/tests/x.txt");
        assert_eq!([read("examples/l2b.toml"), read("source/tests/x.txt")], ["key", "x"]);
        assert!(read("source/README.md").contains("[A](../a.md) [B](#limits)"));
    }

    #[test]
    fn a_link_must_live_in_the_repository_and_in_the_package() {
        let error = |page| check(repository(page).path()).unwrap_err().to_string();
        assert_eq!(error("[a](index.md)"), "dead links:\n  docs/a.md:1: index.md: no such file");
        assert!(error("[a]: ../tests").ends_with("manual:\n  a.md:1: ../tests: no such file"));
    }
}
