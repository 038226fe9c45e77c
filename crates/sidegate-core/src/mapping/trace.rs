//! The account that a mapping gives of itself.

use serde::Serialize;

#[derive(Debug, Default, Serialize)]
pub struct Trace {
    pub steps: Vec<Step>,
    /// Traps: things that work as configured, but probably not as meant.
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize)]
pub struct Step {
    pub field: &'static str,
    pub text: String,
}

impl Trace {
    pub fn step(&mut self, field: &'static str, text: impl Into<String>) {
        self.steps.push(Step { field, text: text.into() });
    }

    pub fn warn(&mut self, text: impl Into<String>) {
        let text = text.into();
        if !self.warnings.contains(&text) {
            self.warnings.push(text);
        }
    }

    /// The steps gathered by field, in the order in which a reader needs them.
    pub fn by_field(&self) -> Vec<(&'static str, Vec<&str>)> {
        let texts = |field| self.steps.iter().filter(move |step| step.field == field);
        ["subject", "email", "login", "name", "groups", "role", "orgs", "access"]
            .into_iter()
            .map(|field| (field, texts(field).map(|step| step.text.as_str()).collect::<Vec<_>>()))
            .filter(|(_, texts)| !texts.is_empty())
            .collect()
    }
}
