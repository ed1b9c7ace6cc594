//! Release 0.2 called a component's role its slot. `sandbox` also exports [`Role`] under that name.
#![deprecated(note = "it is kept for programs that were written against release 0.1 or 0.2")]

use crate::sandbox::{Component, Role};

impl Component {
    #[doc(hidden)]
    pub fn slot(&self) -> Role {
        self.role()
    }
}
