//! What shows and measures the product, and is no part of it: the [`demo`], a simulated [`load`], and
//! the paper's experiments, in [`reproduce`] and [`detectors`].

pub mod demo;
pub mod detectors;
pub mod load;
pub mod reproduce;
mod simulation;
