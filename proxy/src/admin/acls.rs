//! Lists a cluster's ACLs.

use anyhow::bail;
use kwitness_protocol::{Draft, Field, Value, View, code, key};
use kwitness_trail::access::{Acl, Pattern, Right};

use super::Admin;

const ANY: i8 = 1;
const PREFIXED: i64 = 4;
const ALLOW: i64 = 3;

/// By their codes, from 2.
const RESOURCE_TYPES: [&str; 6] =
    ["Topic", "Group", "Cluster", "TransactionalId", "DelegationToken", "User"];
const OPERATIONS: [&str; 14] = [
    "ALL",
    "READ",
    "WRITE",
    "CREATE",
    "DELETE",
    "ALTER",
    "DESCRIBE",
    "CLUSTER_ACTION",
    "DESCRIBE_CONFIGS",
    "ALTER_CONFIGS",
    "IDEMPOTENT_WRITE",
    "CREATE_TOKENS",
    "DESCRIBE_TOKENS",
    "TWO_PHASE_COMMIT",
];

impl Admin {
    pub async fn acls(&mut self) -> anyhow::Result<Vec<Acl>> {
        let everything = |layout| {
            let any = [
                Field::ResourceTypeFilter,
                Field::PatternTypeFilter,
                Field::Operation,
                Field::PermissionType,
            ];
            let request = any
                .into_iter()
                .fold(Draft::new(layout), |request, field| request.set_int(field, ANY));
            [Field::ResourceNameFilter, Field::PrincipalFilter, Field::HostFilter]
                .into_iter()
                .fold(request, |request, field| request.set(field, Value::Null))
        };
        let (_, answer) = self.call(None, (key::DESCRIBE_ACLS, 1..=3), everything).await?;
        let response = answer.view()?;
        match response.error_code() {
            code::NONE => {}
            code::CLUSTER_AUTHORIZATION_FAILED => {
                bail!("listing ACLs needs DESCRIBE on the cluster")
            }
            code::SECURITY_DISABLED => bail!("the cluster has no authorizer, and so no ACLs"),
            other => bail!("the cluster does not list its ACLs: {}", code::name(other)),
        }
        let of_resource =
            |resource| View::each(&resource, Field::Acls).map(move |entry| acl(resource, entry));
        let mut all: Vec<_> = response.each(Field::Resources).flat_map(of_resource).collect();
        all.sort();
        Ok(all)
    }
}

fn acl(resource: View, entry: View) -> Acl {
    let name = |names: &[&str], code: Option<i64>| {
        let known = code.and_then(|code| names.get(usize::try_from(code - 2).ok()?));
        known.map_or_else(|| format!("UNKNOWN_{}", code.unwrap_or_default()), |name| (*name).into())
    };
    let text = |view: View, field| view.text(field).unwrap_or_default().to_owned();
    let is_prefixed = resource.int(Field::PatternType) == Some(PREFIXED);
    Acl {
        right: Right {
            principal: text(entry, Field::Principal),
            resource_type: name(&RESOURCE_TYPES, resource.int(Field::ResourceType)),
            resource_name: text(resource, Field::ResourceName),
            pattern_type: if is_prefixed { Pattern::Prefixed } else { Pattern::Literal },
            op: name(&OPERATIONS, entry.int(Field::Operation)),
        },
        host: text(entry, Field::Host),
        is_allow: entry.int(Field::PermissionType) == Some(ALLOW),
    }
}
