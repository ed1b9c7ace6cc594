//! Piecewise: outputs whose plain mean is close to unbiased.

tables::export_mechanism!(tables::piecewise);
