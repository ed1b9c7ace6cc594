//! A compiled component, and the role that its exports give it.

use std::sync::Arc;

use alpine_protocol::{Digest, component::Parts};
use anyhow::{Context, Result, bail, ensure};
use wasmtime::component::InstancePre;

use super::{
    direct_inference::DIRECT_INFERENCE,
    engine::Sandbox,
    error::flatten,
    guest::{Assets, Guest},
    role::Role,
    wasi,
};

const PACKAGE: &str = "alpine:plugin/";

/// A component that is compiled and linked, but not running. Cheap to clone.
#[derive(Clone)]
pub struct Component(pub(super) Arc<Inner>);

pub(super) struct Inner {
    pub sandbox: Sandbox,
    pub origin: String,
    pub assets: Arc<Assets>,
    pub linked: InstancePre<Guest>,
    digest: Digest,
    role: Role,
    contract: String,
    code_bytes: usize,
    compiled: Arc<wasmtime::component::Component>,
}

impl Sandbox {
    /// Compiles and links a component file. `origin` names it in messages.
    pub fn load(&self, origin: &str, bytes: &[u8]) -> Result<Component> {
        self.try_load(origin, bytes).with_context(|| format!("component {origin} is refused"))
    }

    fn try_load(&self, origin: &str, bytes: &[u8]) -> Result<Component> {
        let parts = Parts::parse(bytes)?;
        let code = parts.code();
        let (compiled, code_bytes) = (self.0.cache.compile(&code)?, code.len());
        let (role, contract) = find_role(&compiled)?;

        let mut linker = self.0.linker.clone();
        let engine = compiled.engine();
        for (name, import) in compiled.component_type().imports(engine) {
            if name == DIRECT_INFERENCE {
                continue;
            } else if wasi::is_answered(name) {
                wasi::link(&mut linker, name, &import.ty).map_err(flatten)?;
            } else if let Some((_, version)) =
                name.strip_prefix(PACKAGE).and_then(|rest| rest.split_once('@'))
            {
                check_version(version)?;
            } else {
                bail!(
                    "it imports `{name}`, but a terminal offers only alpine:plugin 1.0 and WASI 0.2; remove the code that needs it"
                );
            }
        }
        let linked = linker.instantiate_pre(&compiled).map_err(flatten).context(MISMATCH)?;
        let assets = Arc::new(parts.assets.iter().map(|(&name, &data)| (name.into(), data.into())).collect());
        let sandbox = self.clone();
        let origin = origin.into();
        let digest = Digest::of(bytes);
        Ok(Component(Arc::new(Inner {
            code_bytes,
            sandbox,
            origin,
            assets,
            linked,
            digest,
            role,
            contract,
            compiled,
        })))
    }
}

impl Component {
    /// Where the component came from.
    pub fn origin(&self) -> &str {
        &self.0.origin
    }

    /// The digest of its file.
    pub fn digest(&self) -> Digest {
        self.0.digest
    }

    /// Its role.
    pub fn role(&self) -> Role {
        self.0.role
    }

    /// The version of `alpine:plugin` that it was built against.
    pub fn contract(&self) -> &str {
        &self.0.contract
    }

    /// Whether it also exports the cheaper calls of WIT 1.1.
    pub fn has_direct_calls(&self) -> bool {
        self.role().has_direct_calls_in(&self.0.compiled)
    }

    /// Whether it also exports the planner of WIT 1.2.
    #[doc(hidden)]
    pub fn has_planner(&self) -> bool {
        self.0.compiled.get_export_index(None, super::planner::PLANNER).is_some()
    }

    pub(crate) fn code_bytes(&self) -> usize {
        self.0.code_bytes
    }

    /// The interfaces that it imports.
    pub fn imports(&self) -> Vec<String> {
        self.0
            .compiled
            .component_type()
            .imports(self.0.compiled.engine())
            .map(|(name, _)| name.into())
            .collect()
    }
}

pub(super) const MISMATCH: &str =
    "it does not match the WIT; rebuild it against the `wit` folder from `alpine-kit new`";

fn find_role(component: &wasmtime::component::Component) -> Result<(Role, String)> {
    let kind = component.component_type();
    let mut roles = kind.exports(component.engine()).filter_map(|(name, _)| {
        let (interface, version) =
            name.strip_prefix(PACKAGE)?.split_once('@').unwrap_or((&name[PACKAGE.len()..], "none"));
        Some((Role::ALL.into_iter().find(|role| role.interface() == interface)?, version))
    });
    let (role, version) = roles.next().context(
        "it exports none of alpine:plugin's scorer, fusion, policy or mechanism; start from `alpine-kit new`",
    )?;
    ensure!(roles.next().is_none(), "it exports more than one role; build one component for each");
    check_version(version)?;
    Ok((role, version.into()))
}

fn check_version(version: &str) -> Result<()> {
    ensure!(
        version.starts_with("1.0."),
        "it was built against WIT version {version}, and this host knows 1.0; upgrade the host, or rebuild it against \
         the `wit` folder from `alpine-kit new`"
    );
    Ok(())
}
