//! What an operator is told: `check`, readiness, draining and warnings.
