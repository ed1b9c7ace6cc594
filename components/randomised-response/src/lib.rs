//! k-ary randomised response, over a field's categories or levels.

tables::export_mechanism!(tables::randomised_response);
