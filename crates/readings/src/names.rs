//! The names of columns, however people spell them.

/// The signal that a trace's column stands for, so that a detector trained on a trace finds the
/// same quantities among the live probes.
pub fn channel_signal(column: &str) -> String {
    let slug = slug(column);
    let name = match slug.strip_prefix("channel-").unwrap_or(&slug) {
        "link-quality" | "linkquality" => "quality",
        "ping" | "ping-delay" | "ping-latency" | "latency" | "delay" => "rtt",
        other => other,
    };
    format!("channel.{name}")
}

/// A column's name in lower case, with `-` between its words.
pub fn slug(column: &str) -> String {
    let lower = column.to_lowercase();
    lower.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).collect::<Vec<_>>().join("-")
}

/// Whether a table's reader takes two names for the same column.
pub fn is_same_name(a: &str, b: &str) -> bool {
    let key = |name: &str| slug(name).replace('-', "");
    a == b || (!key(a).is_empty() && key(a) == key(b))
}
