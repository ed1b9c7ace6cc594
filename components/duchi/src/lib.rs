//! Duchi's mechanism: one bit per reading, which tells the mean and nothing more.

tables::export_mechanism!(tables::duchi);
