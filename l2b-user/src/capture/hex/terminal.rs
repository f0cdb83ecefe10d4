//! What a terminal's log holds beside the text: control sequences and the prompts of pagers.

use std::borrow::Cow;

/// NUL and backspace.
const DROPPED: [char; 2] = ['\0', '\x08'];
const ESCAPE: char = '\x1b';
/// The prompts that are not the word "more" between dashes.
const PROMPTS: [&str; 2] = ["Press any key to continue (Q to quit)", "(END)"];

/// The text without NULs, backspaces, colours and cursor movements (ECMA-48 §5.4).
pub fn without_controls(text: Cow<'_, str>) -> Cow<'_, str> {
    if !text.contains(DROPPED) && !text.contains(ESCAPE) {
        return text;
    }
    let mut pieces = text.split(ESCAPE);
    let first = pieces.next();
    let rest = pieces.map(|piece| {
        let Some(sequence) = piece.strip_prefix('[') else { return piece };
        let end = sequence.trim_start_matches(|c| matches!(c, ' '..='?'));
        end.strip_prefix(|c| matches!(c, '@'..='~')).unwrap_or(end)
    });
    first.into_iter().chain(rest).flat_map(|piece| piece.split(DROPPED)).collect()
}

/// What follows a pager's prompt at the start of a line. The pager wrote it over the prompt.
pub fn after_prompt(line: &str) -> Option<&str> {
    let line = line.trim_start();
    let rest =
        PROMPTS.iter().find_map(|prompt| line.strip_prefix(prompt)).or_else(|| more(line))?;
    // Some logs spell out the backspaces that erased the prompt.
    Some(rest.trim_start_matches([' ', '^', 'H']))
}

/// `--More--`, `--More--(45%)`, `---(more 45%)---`, `<--- More --->` and the like.
fn more(line: &str) -> Option<&str> {
    let opened = line.trim_start_matches('<').strip_prefix("--")?;
    let (word, rest) = opened.trim_start_matches(['-', '(', ' ']).split_at_checked(4)?;
    let rest = word.eq_ignore_ascii_case("more").then_some(rest)?;
    let in_share = |c: char| c.is_ascii_digit() || matches!(c, ' ' | '%');
    let rest = rest.trim_start_matches(in_share).trim_start_matches(')').strip_prefix("--")?;
    let rest = rest.trim_start_matches(['-', '>']);
    let share = rest.strip_prefix('(').map(|share| share.trim_start_matches(in_share));
    Some(share.and_then(|share| share.strip_prefix(')')).unwrap_or(rest))
}
