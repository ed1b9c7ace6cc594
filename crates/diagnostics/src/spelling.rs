//! Suggestions for misspelt names.

/// "; did you mean `x`?" for the closest of `known`, or nothing if none is close.
pub fn suggestion<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let name: String = name.chars().take(64).flat_map(char::to_lowercase).collect();
    let scored = known.into_iter().map(|known| (strsim::jaro_winkler(&name, &known.to_lowercase()), known));
    let best = scored.filter(|(score, _)| *score > 0.8).max_by(|a, b| a.0.total_cmp(&b.0));
    best.map(|(_, known)| format!("; did you mean `{known}`?")).unwrap_or_default()
}

/// Adds a suggestion to serde's "unknown field `x`, expected one of `a`, `b`".
pub fn with_suggestion(message: &str) -> String {
    let unknown = message.find("unknown field `").or_else(|| message.find("unknown variant `"));
    let mut quoted = unknown.map_or("", |start| &message[start..]).split('`').skip(1).step_by(2);
    let hint = quoted.next().map(|name| suggestion(name, quoted)).unwrap_or_default();
    format!("{}{hint}", message.trim_end())
}
