//! Interfaces that share a resource type must agree on the bean that defines it.

use super::choice::InjectionPoint;
use super::{Provider, Wire, Wirer};
use wasmboot_config::diagnostics::{Problem, Problems, quoted_list};
use wasmboot_sandbox::{Port, World};

impl<'a> Wirer<'a> {
    /// Returns the beans that define the resources of the import at `index`, as the wiring of later imports implies.
    pub(super) fn definers(
        &mut self,
        bean: usize,
        world: &World,
        index: usize,
        wires: &[Wire],
        problems: &mut Problems,
    ) -> Result<Vec<usize>, Problem> {
        let defining = &world.imports[index];
        if defining.resources.is_empty() {
            return Ok(Vec::new());
        }
        let uses_its_resources = |port: &Port| {
            port.handles()
                .iter()
                .any(|(resource, _)| resource.import == Some(index))
        };
        let later_imports = world.imports.iter().zip(wires).skip(index + 1);
        let mut agreed: Option<(&Port, Vec<usize>)> = None;
        for (user, wire) in later_imports.filter(|(port, _)| uses_its_resources(port)) {
            let mut definers: Vec<usize> = Vec::new();
            for provider in wire.providers() {
                definers.extend(self.definers_behind(*provider, defining, problems));
            }
            definers.sort_unstable();
            definers.dedup();
            match &agreed {
                _ if definers.is_empty() => {}
                Some((first, known)) if *known != definers => {
                    let names = |beans: &[usize]| quoted_list(beans.iter().map(|&bean| &self.definition(bean).name));
                    let message = format!(
                        "`{}` imports {} and {}, which share the resources of {}, but these come from {} for one and {} for the other",
                        self.definition(bean).name,
                        user.name,
                        first.name,
                        defining.name,
                        names(&definers),
                        names(known),
                    );
                    return Err(
                        Problem::error("shared-resource", message).fix("wire both so that they lead to the same bean")
                    );
                }
                _ => agreed = Some((user, definers)),
            }
        }
        Ok(agreed.map(|(_, definers)| definers).unwrap_or_default())
    }

    /// A provider defines the resources itself, or has them from one of its own imports.
    fn definers_behind(&mut self, provider: Provider, defining: &Port, problems: &mut Problems) -> Vec<usize> {
        let definition = self.definition(provider.bean);
        let handles = definition.world.exports[provider.port].handles();
        let shared = handles
            .iter()
            .find(|(resource, _)| resource.interface.is_compatible(&defining.name));
        match shared.map(|(resource, _)| resource.import) {
            Some(None) => vec![provider.bean],
            // How the parent wired its bean is not known here.
            Some(Some(import)) if !self.candidates.is_inherited(provider.bean) && !definition.bodies.is_empty() => {
                let wires = self.wire_body(provider.bean, 0, problems);
                match wires.as_ref().map(|wires| &wires[import]) {
                    Some(Wire::Types(definers)) => definers.clone(),
                    Some(wire) => wire.providers().iter().map(|provider| provider.bean).collect(),
                    None => Vec::new(),
                }
            }
            _ => Vec::new(),
        }
    }

    /// Returns the providers that shared resources determine: the beans that define the resources, or else the bean
    /// that `wire` names for an interface whose resources this one uses.
    pub(super) fn follow_resources(
        &self,
        point: &InjectionPoint<'_>,
        world: &'a World,
        definers: &[usize],
    ) -> Result<Option<Vec<Provider>>, Problem> {
        let provider = |bean: usize| self.candidates.provider(bean, &point.port.name);
        if !definers.is_empty() {
            return Ok(definers.iter().map(|&bean| provider(bean)).collect());
        }
        for (resource, _) in point.port.handles() {
            let port = resource
                .import
                .map(|index| &world.imports[index])
                .filter(|port| port.name != point.port.name);
            let settings = port.and_then(|port| self.definition(point.bean).wire_settings(&port.name));
            if let Some((port, settings)) = port.zip(settings) {
                let defining_point = InjectionPoint {
                    port,
                    settings,
                    ..*point
                };
                let chosen = defining_point.choose()?;
                let followed: Option<Vec<_>> = chosen.iter().map(|chosen| provider(chosen.bean)).collect();
                return Ok(followed.filter(|followed| !followed.is_empty()));
            }
        }
        Ok(None)
    }
}

pub(super) fn check_shared(
    point: &InjectionPoint<'_>,
    providers: &[Provider],
    definers: &[usize],
) -> Result<(), Problem> {
    let Some(&definer) = definers.first() else {
        return Ok(());
    };
    let Some(other) = providers.iter().find(|provider| !definers.contains(&provider.bean)) else {
        return Ok(());
    };
    let definer = &point.candidates.definitions[definer].name;
    let message = format!(
        "{} from `{}`, but its other imports pass these resources to and from `{definer}`",
        point.subject(),
        point.definition_of(other).name
    );
    Err(Problem::error("shared-resource", message)
        .at(&point.settings.place)
        .fix("wire the interfaces that share a resource to one bean"))
}
