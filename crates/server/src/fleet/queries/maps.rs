//! The map that a task's reports of a place give.

use alpine_analysis::estimate::{Weigh, internal::Map};
use alpine_protocol::{Field, Split};
use anyhow::Result;

use super::{Queries, Selection, gathering::Purpose, selection::straddling, sieve::Sieve};
use crate::internal::refusal::{OrInvalid, OrMissing, require};

impl Queries {
    /// Where the selection's terminals are, by its field or else the task's first place, and in each cell the mean of
    /// the number `mean_of`.
    pub fn map(
        &self,
        id: u32,
        selection: &Selection,
        mean_of: Option<&str>,
        weigh: Weigh,
        now: u64,
    ) -> Result<Map> {
        let task = self.task(id)?;
        let place = task.fields.iter().find(|field| selection.wants(field) && field.grid().is_some());
        let place = place.ok_or(format!("task {id} has no such place")).or_invalid()?;
        let Selection { per, compare, compare_times, above, below, .. } = selection;
        require!(
            [per, compare, compare_times].iter().all(|flag| flag.is_none()) && above.or(*below).is_none(),
            "a map has no breakdown, comparison or threshold; choose its terminals with --where"
        );
        let of_field = |name: &str| Selection { field: Some(name.into()), ..selection.clone() };
        let nothing = format!("report of `{}` in this selection", place.name());
        if task.secure.is_some() {
            require!(
                mean_of.is_none(),
                "task {id} has secure sums, which add up each field by itself, so it has no mean for a cell"
            );
            return Map::of_sums(
                place,
                self.estimates(id, &of_field(place.name()), weigh, now)?.pop().or_missing(nothing)?,
            );
        }
        if let Some(name) = mean_of {
            let is_it = |field: &Field| field.name() == name && !field.domain().categorical;
            require!(task.fields.iter().any(is_it), "task {id} has no number {name:?}");
            require!(
                task.split != Split::OneAtRandom,
                "each report of task {id} has one field, so none has both a place and `{name}`"
            );
        }
        let gather = |name: &str| {
            let selection = &of_field(name);
            let tasks = &self.tasks_of(id, selection)?;
            let sieve = &mut self.replica.read(|session| Sieve::new(session, selection, tasks, now))?;
            anyhow::Ok(
                self.gather(tasks, selection, sieve, Purpose::Map, now)?
                    .pop()
                    .filter(|field| !field.collection.is_empty()),
            )
        };
        let (places, values) =
            (gather(place.name())?.or_missing(nothing)?, mean_of.map(gather).transpose()?.flatten());
        let mut map = Map::of(
            &places.collection,
            values.as_ref().map(|values| &values.collection),
            places.weigh(weigh),
        )?;
        map.warnings.extend(straddling(places.straddling));
        map.warnings
            .extend(mean_of.filter(|_| values.is_none()).map(|name| format!("no report holds `{name}`")));
        Ok(Map { unit: mean_of.and_then(|name| task.units.get(name).cloned()), ..map })
    }
}
