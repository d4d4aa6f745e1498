//! kwitness with one more emitter, which prints each denial as a sentence on stderr.
//!
//! ```sh
//! cargo run --example custom_emitter -- run --bootstrap localhost:9092 \
//!     --set 'audit.emitters=[log, {denials: {prefix: ALERT}}]'
//! ```

use std::io::Write;

use kwitness::emitters::{Batch, Context, Delivery, Emitter, EmitterFactory, Registry};
use kwitness::events::Body;
use kwitness::events::text::printable;

struct DenialsFactory;

#[derive(Clone, serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct Denials {
    prefix: String,
}

impl EmitterFactory for DenialsFactory {
    const KIND: &'static str = "denials";
    type Config = Denials;

    fn build(&self, config: &Denials, _: &Context) -> anyhow::Result<Box<dyn Emitter>> {
        Ok(Box::new(config.clone()))
    }
}

impl Emitter for Denials {
    fn emit(&mut self, batch: &Batch, _: &Delivery) -> anyhow::Result<()> {
        for record in batch.records() {
            let line = record.parse()?;
            if let (Body::OperationDenied(denial), Some(session)) = (line.body, line.session) {
                let resource = printable(denial.resource_name.as_deref().unwrap_or("?"));
                writeln!(
                    std::io::stderr(),
                    "{}: {} may not {:?} {resource}",
                    self.prefix,
                    session.peer_address,
                    denial.op
                )?;
            }
        }
        Ok(())
    }
}

fn main() -> std::process::ExitCode {
    kwitness::main(Registry::builtin().with(DenialsFactory))
}
