//! `.env` files. They are often shared with another program, so a line that is not understood is
//! an error only if its variable is one of ours. No line is ever quoted back: it may be a secret.

use std::collections::HashMap;

/// One assignment. `value` is `None` where a quote is not closed.
pub struct Line {
    pub number: usize,
    pub name: String,
    pub value: Option<String>,
}

/// `${NAME}` is replaced, except between single quotes. A bare `$` is text, as in many passwords.
pub fn parse(text: &str, environment: &HashMap<String, String>) -> Vec<Line> {
    let mut known = HashMap::new();
    let mut lines = Vec::new();
    let text = text.replace("\r\n", "\n");
    for (index, line) in text.split(['\n', '\r']).enumerate() {
        let line = line.trim();
        let exported = line.strip_prefix("export").filter(|rest| rest.starts_with([' ', '\t']));
        let Some((name, rest)) = exported.unwrap_or(line).split_once('=') else {
            continue;
        };
        let name = name.trim().to_owned();
        let lookup = |name: &str| environment.get(name).or(known.get(name)).cloned();
        let value = value(rest, lookup);
        known.extend(value.clone().map(|value| (name.clone(), value)));
        lines.push(Line { number: index + 1, name, value });
    }
    lines
}

fn value(rest: &str, lookup: impl Fn(&str) -> Option<String>) -> Option<String> {
    let mut chars = rest.trim_start().chars();
    let text = match chars.next() {
        Some('\'' | '‘') => return Some(chars.as_str().split_once(['\'', '’'])?.0.to_owned()),
        Some('"' | '“') => {
            let mut text = String::new();
            loop {
                match chars.next()? {
                    '"' | '”' => break text,
                    '\\' if chars.as_str().starts_with(['"', '\\']) => text.extend(chars.next()),
                    other => text.push(other),
                }
            }
        }
        _ => {
            let comment = rest.find(" #").or(rest.find("\t#"));
            rest[..comment.unwrap_or(rest.len())].trim().to_owned()
        }
    };
    let mut parts = text.split("${");
    let mut expanded = parts.next()?.to_owned();
    for part in parts {
        match part.split_once('}').and_then(|(name, rest)| Some(lookup(name)? + rest)) {
            Some(replaced) => expanded += &replaced,
            None => expanded = format!("{expanded}${{{part}"),
        }
    }
    Some(expanded)
}

/// An assignment that a shell can read too.
pub fn line(name: &str, value: &str) -> String {
    match value.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_@%+=:,./-".contains(&byte)) {
        true => format!("{name}={value}"),
        false if !value.contains('\'') => format!("{name}='{value}'"),
        false => format!("{name}=\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\"")),
    }
}

/// The same file with these variables set, each where it stood before, or else at the end.
pub fn with(text: &str, variables: &[(String, String)]) -> String {
    let end = if text.contains("\r\n") { "\r\n" } else { "\n" };
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let (mut lines, old): (Vec<_>, _) =
        (text.lines().map(str::to_owned).collect(), parse(&text, &HashMap::new()));
    for (name, value) in variables {
        let line = line(name, value);
        match old.iter().rfind(|it| it.name == *name).and_then(|it| lines.get_mut(it.number - 1)) {
            Some(place) => *place = line,
            None => lines.push(line),
        }
    }
    lines.iter().flat_map(|line| [line, end]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_written_is_read_back_and_the_rest_stays() {
        for value in ["x", "a #b", "${HOME}", r#"it's "so" \"#] {
            let text = with("# mine\r\nA=\r\nB=1", &[("A".to_owned(), value.to_owned())]);
            assert!(text.starts_with("# mine\r\nA=") && text.ends_with("\r\nB=1\r\n"), "{text}");
            let environment = HashMap::from([("HOME".to_owned(), "/h".to_owned())]);
            assert_eq!(parse(&text, &environment)[0].value.as_deref(), Some(value));
        }
    }

    #[test]
    fn values_are_read_as_people_write_them() {
        let cases = [
            ("A=x", Some("x")),
            ("export A = x # why", Some("x")),
            ("export\tA=x", Some("x")),
            ("A= # none", Some("")),
            ("A=p$ss#1", Some("p$ss#1")),
            (r#"A="a \"b\" # c" # d"#, Some(r#"a "b" # c"#)),
            ("A=“x”", Some("x")),
            ("URL=https://h\r\nA=\"${URL}/p${NONE}\"", Some("https://h/p${NONE}")),
            ("B=1\rA='${B}'", Some("${B}")),
            ("A=\"open", None),
        ];
        for (text, expected) in cases {
            let last = parse(text, &HashMap::new()).pop().unwrap();
            assert_eq!((&*last.name, last.value.as_deref()), ("A", expected), "{text}");
        }
    }
}
