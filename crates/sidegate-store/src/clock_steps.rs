//! Noticing that the wall clock has been set. Deadlines go by it, and timers don't.

use std::time::{Duration, Instant};

use sidegate_core::Timestamp;

const TOLERANCE: Duration = Duration::from_secs(1);

/// Both clocks, as read at the last step.
pub(crate) struct ClockSteps {
    monotonic: Instant,
    wall: Timestamp,
}

impl ClockSteps {
    pub fn since(monotonic: Instant, wall: Timestamp) -> Self {
        Self { monotonic, wall }
    }

    /// Whether the clocks have moved apart since this last said so.
    pub fn has_stepped(&mut self, monotonic: Instant, wall: Timestamp) -> bool {
        let expected = self.wall + monotonic.duration_since(self.monotonic);
        let has_stepped = wall.since(expected).max(expected.since(wall)) > TOLERANCE;
        if has_stepped {
            *self = Self::since(monotonic, wall);
        }
        has_stepped
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_step_is_told_once_and_small_ones_add_up() {
        let start = Instant::now();
        let mut steps = ClockSteps::since(start, Timestamp::from_millis(0));
        for (elapsed, wall, expected) in [
            (60_000, 60_000, false),
            (61_000, 61_600, false),
            (62_000, 63_200, true),
            (63_000, 64_200, false),
            (64_000, 10_000, true),
            (65_000, 11_000, false),
        ] {
            let monotonic = start + Duration::from_millis(elapsed);
            assert_eq!(steps.has_stepped(monotonic, Timestamp::from_millis(wall)), expected);
        }
    }
}
