//! Draws answers as HTML. Names from the trail go through [`parts::text`], which also spells out
//! the characters that would hide or reorder text.

pub mod chart;
pub mod events;
pub mod layout;
pub mod parts;
pub mod topic_map;
pub mod verdict;
