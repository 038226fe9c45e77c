//! Undoing the escapes in an error's text, only so that it can be searched. What is malformed stays.

/// JSON's escapes.
pub fn backslashes(text: &str) -> String {
    undo(text, '\\', |rest| match rest.chars().next()? {
        'u' => Some((char::from_u32(u32::from_str_radix(rest.get(1..5)?, 16).ok()?)?, 5)),
        'n' => Some(('\n', 1)),
        'r' => Some(('\r', 1)),
        't' => Some(('\t', 1)),
        other => Some((other, other.len_utf8())),
    })
}

/// HTML's numeric references, and the named ones that escapers write.
pub fn entities(text: &str) -> String {
    undo(text, '&', |rest| {
        let end = rest.bytes().take(10).position(|byte| byte == b';')?;
        let character = match &rest[..end] {
            "amp" => '&',
            "lt" => '<',
            "gt" => '>',
            "quot" => '"',
            "apos" => '\'',
            name => {
                let number = name.strip_prefix('#')?;
                let (digits, radix) =
                    number.strip_prefix(['x', 'X']).map_or((number, 10), |hex| (hex, 16));
                char::from_u32(u32::from_str_radix(digits, radix).ok()?)?
            }
        };
        Some((character, end + 1))
    })
}

/// `read` is given what follows a `mark`, and returns the character meant and the bytes it took.
fn undo(mut text: &str, mark: char, read: impl Fn(&str) -> Option<(char, usize)>) -> String {
    let mut plain = String::with_capacity(text.len());
    while let Some((before, after)) = text.split_once(mark) {
        let (character, taken) = read(after).unwrap_or((mark, 0));
        plain.push_str(before);
        plain.push(character);
        text = &after[taken..];
    }
    plain + text
}
