//! What a template draws on, found without filling it.

use super::{Field, Node, Template};

impl Template {
    pub(crate) fn uses(&self, root: &str, key: &str) -> bool {
        self.keys(root).contains(&key)
    }

    /// The keys under `root` that it mentions.
    pub(crate) fn keys(&self, root: &str) -> Vec<&str> {
        self.0.iter().flat_map(|node| node.keys(root)).collect()
    }

    /// Whether, as a URL, it could name another host for another value of this key.
    pub(crate) fn decides_host_by(&self, root: &str, key: &str) -> bool {
        let mut used = false;
        for (at, node) in self.0.iter().enumerate() {
            let Node::Text(text) = node else {
                // What a condition adds may end the authority, so an `@` after it proves nothing.
                if matches!(node, Node::If { .. })
                    && (used || self.0[at..].iter().any(|later| later.uses(root, key)))
                {
                    return true;
                }
                used |= node.uses(root, key);
                continue;
            };
            let text = text
                .split_once("//")
                .filter(|(scheme, _)| !scheme.contains(['/', '?']))
                .map_or(text.as_str(), |(_, rest)| rest);
            let end = text.find(['/', '?']);
            let starts_with_scheme =
                matches!(self.0.first(), Some(Node::Text(start)) if start.contains("://"));
            // All before an `@` is userinfo.
            used &= !(starts_with_scheme && text[..end.unwrap_or(text.len())].contains('@'));
            if end.is_some() {
                break;
            }
        }
        used
    }
}

impl Node {
    fn uses(&self, root: &str, key: &str) -> bool {
        self.keys(root).contains(&key)
    }

    fn keys(&self, root: &str) -> Vec<&str> {
        match self {
            Self::Text(_) | Self::Given(_) => Vec::new(),
            Self::Field { field, .. } => field.key_under(root).into_iter().collect(),
            Self::If { condition, then, otherwise } => {
                let inside = then.iter().chain(otherwise).flat_map(|node| node.keys(root));
                condition.key_under(root).into_iter().chain(inside).collect()
            }
        }
    }
}

impl Field {
    fn key_under(&self, root: &str) -> Option<&str> {
        self.0.get(1).filter(|_| self.0[0] == root).map(String::as_str)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_that_can_pick_a_host_are_known() {
        for (source, decides) in [
            ("{{ .JsonData.k }}/v1", true),
            ("https://{{ .JsonData.k }}.example.com/v1", true),
            ("https://api.example.com{{ .JsonData.k }}", true),
            ("{{ if .JsonData.k }}https://a.test{{ else }}https://b.test{{ end }}/v1", true),
            ("{{ .JsonData.scheme }}//{{ .JsonData.k }}/v1", true),
            ("https://u:p@{{ .JsonData.k }}/v1", true),
            ("https://{{ .JsonData.k }}:{{ .JsonData.p }}@api.example.com", false),
            ("https://api.example.com/p/{{ .JsonData.k }}", false),
            ("{{ .JsonData.base }}/p/{{ .JsonData.k }}", false),
        ] {
            assert_eq!(
                source.parse::<Template>().unwrap().decides_host_by("JsonData", "k"),
                decides,
                "{source}"
            );
        }
    }
}
