use kwitness_protocol::{Field, Layout, Message};

use super::{Api, Path, Scope, split};

/// Whether `field`, and the rest of a path after it, exist in `layout`.
fn leads_somewhere(layout: &Layout, field: Field, rest: Path) -> bool {
    let (mut next, beyond) = split(rest);
    if rest.is_empty() {
        layout.has(field)
    } else {
        layout
            .child(field)
            .is_some_and(|inner| next.all(|field| leads_somewhere(inner, field, beyond)))
    }
}

#[test]
fn every_api_with_a_layout_has_a_row() {
    let rows: Vec<_> = Api::all().map(Api::name).collect();
    assert_eq!(rows, Message::all().iter().map(|message| message.name).collect::<Vec<_>>());
    assert_eq!(rows.len(), super::table::rows().len());
}

/// A path to the wrong field would find no entries, and so let them all pass.
#[test]
fn every_path_in_the_table_exists_in_some_version() {
    for api in Api::all() {
        let (mut in_request, mut in_response): (Vec<_>, Vec<_>) = api.entries.into_iter().unzip();
        in_request.extend(api.changes.iter().map(|change| change.asked));
        in_response.extend(api.changes.iter().map(|change| change.answered));
        in_request.extend(api.listings.iter().filter_map(|listing| listing.asked));
        in_response.extend(api.listings.iter().map(|listing| listing.answered));
        for check in &api.checks {
            in_request.extend(check.asked());
            match check.scope {
                Scope::Each { answered, .. } | Scope::Listed(answered) => {
                    in_response.push(answered)
                }
                Scope::Embedded { answered, inside } => {
                    in_response.push([answered, inside].concat().leak())
                }
                Scope::Whole(_) => {}
            }
        }
        for (paths, layout_at) in
            [(in_request, Message::request as fn(_, _) -> _), (in_response, Message::response)]
        {
            for path in paths.into_iter().filter(|path| !path.is_empty()) {
                let (mut fields, rest) = split(path);
                let exists = |field| {
                    api.message.versions.clone().any(|version| {
                        leads_somewhere(layout_at(api.message, version).unwrap(), field, rest)
                    })
                };
                assert!(fields.all(exists), "{}: {path:?}", api.name());
            }
        }
    }
}
