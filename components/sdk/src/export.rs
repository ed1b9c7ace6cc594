//! Joins the traits to the WIT's worlds. Only the macros use what is here.

use std::cell::{Cell, RefCell};

use crate::Result;

pub mod scorer {
    wit_bindgen::generate!({ path: "wit/1.0.0", world: "risk-scorer", pub_export_macro: true });
}

pub mod fusion {
    wit_bindgen::generate!({ path: "wit/1.0.0", world: "risk-fusion", pub_export_macro: true });
}

pub mod policy {
    wit_bindgen::generate!({ path: "wit/1.0.0", world: "budget-policy", pub_export_macro: true });
}

pub mod mechanism {
    wit_bindgen::generate!({ path: "wit/1.0.0", world: "noise-mechanism", pub_export_macro: true });
}

pub mod direct_scorer {
    wit_bindgen::generate!({ path: "wit/1.1.0", world: "direct-risk-scorer", pub_export_macro: true });
}

pub mod direct_fusion {
    wit_bindgen::generate!({ path: "wit/1.1.0", world: "direct-risk-fusion", pub_export_macro: true });
}

pub mod direct_policy {
    wit_bindgen::generate!({ path: "wit/1.1.0", world: "direct-budget-policy", pub_export_macro: true });
}

pub mod planner {
    wit_bindgen::generate!({ path: "wit/1.2.0", world: "planning", pub_export_macro: true });
}

pub use direct_scorer::exports::alpine::plugin::direct_scorer::Signals as Numbers;

thread_local! {
    /// How many of a direct call's numbers are in use.
    pub static COUNT: Cell<usize> = const { Cell::new(0) };
    pub static ERROR: RefCell<String> = const { RefCell::new(String::new()) };
}

/// The numbers of a direct call, and how many of them are in use.
pub fn unpack((a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p): Numbers) -> ([f64; 16], usize) {
    ([a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p], COUNT.get())
}

/// The answer of a direct call. An error is kept until the host asks for it.
pub fn or_nan(answer: Result<f64>) -> f64 {
    answer.unwrap_or_else(|error| {
        ERROR.set(error);
        f64::NAN
    })
}

/// Calls `f` with what `configure` made.
pub fn with<T, R>(state: &RefCell<Option<T>>, f: impl FnOnce(&mut T) -> Result<R>) -> Result<R> {
    f(state.borrow_mut().as_mut().ok_or("called before configure")?)
}

/// What the four macros share: the component's state, its description, and its export.
#[doc(hidden)]
#[macro_export]
macro_rules! export_slot {
    ($slot:ident, $component:ty, $state:ident, { $($functions:tt)* } $(, $direct:ident, { $($direct_functions:tt)* })? $(; { $($further:tt)* })?) => {
        #[allow(dead_code, reason = "outside WebAssembly, nothing calls an export")]
        const _: () = {
            use $crate::export::$slot::exports::alpine::plugin::$slot as interface;

            ::std::thread_local! {
                static $state: ::std::cell::RefCell<Option<$component>> = const { ::std::cell::RefCell::new(None) };
            }

            struct Exported;

            impl interface::Guest for Exported {
                fn describe() -> interface::About {
                    interface::About {
                        name: env!("CARGO_PKG_NAME").into(),
                        version: env!("CARGO_PKG_VERSION").into(),
                        summary: env!("CARGO_PKG_DESCRIPTION").into(),
                    }
                }

                $($functions)*
            }

            #[cfg(target_family = "wasm")]
            $crate::export::$slot::export!(Exported with_types_in $crate::export::$slot);

            $(
                impl $crate::export::$direct::exports::alpine::plugin::$direct::Guest for Exported {
                    fn error() -> String {
                        $crate::export::ERROR.take()
                    }

                    $($direct_functions)*
                }

                #[cfg(target_family = "wasm")]
                $crate::export::$direct::export!(Exported with_types_in $crate::export::$direct);
            )?

            $($($further)*)?
        };
    };
}

/// Makes this crate a component with the given [`Scorer`](crate::Scorer).
#[macro_export]
macro_rules! export_scorer {
    ($scorer:ty) => {
        $crate::export_slot!(
            scorer,
            $scorer,
            SCORER,
            {
                fn configure(
                    settings: String,
                    terminal: $crate::Terminal,
                ) -> $crate::Result<$crate::Subscription> {
                    let settings = $crate::Settings::parse(&settings)?;
                    let (scorer, subscription) = <$scorer as $crate::Scorer>::configure(settings, &terminal)?;
                    SCORER.set(Some(scorer));
                    $crate::export::COUNT.set(subscription.signals.len());
                    Ok(subscription)
                }

                fn score(signals: Vec<Option<f64>>) -> $crate::Result<$crate::Assessment> {
                    SCORER.with(|state| {
                        $crate::export::with(state, |scorer| $crate::Scorer::score(scorer, &signals))
                    })
                }
            },
            direct_scorer,
            {
                fn score(numbers: $crate::export::Numbers) -> (f64, Option<bool>) {
                    let (numbers, count) = $crate::export::unpack(numbers);
                    let signals = numbers.map(|number| Some(number).filter(|number| !number.is_nan()));
                    let score = |scorer: &mut _| $crate::Scorer::score(scorer, &signals[..count]);
                    match SCORER.with(|state| $crate::export::with(state, score)) {
                        Ok(assessment) => (assessment.risk, assessment.anomaly),
                        Err(error) => ($crate::export::or_nan(Err(error)), None),
                    }
                }
            }
        );
    };
}

/// Makes this crate a component with the given [`Fusion`](crate::Fusion).
#[macro_export]
macro_rules! export_fusion {
    ($fusion:ty) => {
        $crate::export_slot!(
            fusion,
            $fusion,
            FUSION,
            {
                fn configure(settings: String, dimensions: Vec<String>) -> $crate::Result<()> {
                    let settings = $crate::Settings::parse(&settings)?;
                    FUSION.set(Some(<$fusion as $crate::Fusion>::configure(settings, &dimensions)?));
                    $crate::export::COUNT.set(dimensions.len());
                    Ok(())
                }

                fn fuse(risks: Vec<f64>) -> $crate::Result<f64> {
                    FUSION.with(|state| {
                        $crate::export::with(state, |fusion| $crate::Fusion::fuse(fusion, &risks))
                    })
                }
            },
            direct_fusion,
            {
                fn fuse(numbers: $crate::export::Numbers) -> f64 {
                    let (risks, count) = $crate::export::unpack(numbers);
                    let fuse = |fusion: &mut _| $crate::Fusion::fuse(fusion, &risks[..count]);
                    $crate::export::or_nan(FUSION.with(|state| $crate::export::with(state, fuse)))
                }
            }
        );
    };
}

/// Makes this crate a component with the given [`Policy`](crate::Policy).
#[macro_export]
macro_rules! export_policy {
    ($policy:ty) => {
        $crate::export_slot!(
            policy,
            $policy,
            POLICY,
            {
                fn configure(settings: String) -> $crate::Result<Option<$crate::Preference>> {
                    let policy = <$policy as $crate::Policy>::configure($crate::Settings::parse(&settings)?)?;
                    let preference = $crate::Policy::preference(&policy);
                    POLICY.set(Some(policy));
                    Ok(preference)
                }

                fn propose(risk: f64) -> $crate::Result<f64> {
                    POLICY.with(|state| {
                        $crate::export::with(state, |policy| $crate::Policy::propose(policy, risk))
                    })
                }
            },
            direct_policy,
            {
                fn as_actor() -> Option<$crate::Actor> {
                    POLICY.with_borrow(|policy| policy.as_ref().and_then($crate::Policy::as_actor))
                }

                fn propose(risk: f64) -> f64 {
                    $crate::export::or_nan(<Self as interface::Guest>::propose(risk))
                }
            };
            {
                impl $crate::export::planner::exports::alpine::plugin::planner::Guest for Exported {
                    fn plan(situation: $crate::Situation) -> $crate::Result<Option<$crate::Intent>> {
                        let plan = |policy: &mut _| $crate::Policy::plan(policy, &situation);
                        POLICY.with(|state| $crate::export::with(state, plan))
                    }
                }

                #[cfg(target_family = "wasm")]
                $crate::export::planner::export!(Exported with_types_in $crate::export::planner);
            }
        );
    };
}

/// Makes this crate a component with the given [`Mechanism`](crate::Mechanism).
#[macro_export]
macro_rules! export_mechanism {
    ($mechanism:ty) => {
        $crate::export_slot!(mechanism, $mechanism, MECHANISM, {
            fn configure(settings: String) -> $crate::Result<()> {
                let settings = $crate::Settings::parse(&settings)?;
                MECHANISM.set(Some(<$mechanism as $crate::Mechanism>::configure(settings)?));
                Ok(())
            }

            fn tabulate(epsilon: f64, domain: $crate::Domain) -> $crate::Result<$crate::Table> {
                let tabulate = |mechanism: &mut _| $crate::Mechanism::tabulate(mechanism, epsilon, domain);
                MECHANISM.with(|state| $crate::export::with(state, tabulate))
            }
        });
    };
}
