//! The benchmark's results, beside their targets.

pub struct Figure {
    name: String,
    value: f64,
    /// The most that it may be.
    target: Option<f64>,
}

impl Figure {
    pub fn new(name: impl Into<String>, value: f64) -> Self {
        Self { name: name.into(), value, target: None }
    }

    pub fn at_most(self, target: f64) -> Self {
        Self { target: Some(target), ..self }
    }

    pub fn is_missed(&self) -> bool {
        self.target.is_some_and(|target| self.value > target)
    }
}

pub fn print(figures: &[Figure]) {
    println!("\n| Figure | Measured | Target | |\n|---|--:|--:|---|");
    for figure in figures {
        let Figure { name, value, target } = figure;
        let verdict = if figure.is_missed() { "MISSED" } else { "met" };
        match target {
            Some(target) => println!("| {name} | {value:.2} | {target} | {verdict} |"),
            None => println!("| {name} | {value:.2} | | |"),
        }
    }
}

pub fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
