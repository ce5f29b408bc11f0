//! What a confined process may reach: its files under Landlock, and its capabilities.

use landlock::{ABI, Access, AccessFs, AccessNet, RulesetError, RulesetStatus, Scope};
use landlock::{Ruleset, RulesetAttr, RulesetCreatedAttr, path_beneath_rules};
use rustix::thread::{self, CapabilitySet, CapabilitySets};

use super::allowance::Allowance;

/// Says whether the kernel enforces it.
pub fn restrict_files(allowance: Option<&Allowance>) -> bool {
    let restrict = || -> Result<RulesetStatus, RulesetError> {
        let ruleset = Ruleset::default().handle_access(AccessFs::from_all(ABI::V5))?;
        let ruleset = ruleset.handle_access(AccessNet::BindTcp)?.scope(Scope::Signal)?.create()?;
        let removes = allowance.into_iter().flat_map(|allowance| &allowance.removes);
        Ok(ruleset
            .add_rules(path_beneath_rules(removes, AccessFs::RemoveFile))?
            .restrict_self()?
            .ruleset)
    };
    restrict().is_ok_and(|status| status != RulesetStatus::NotEnforced)
}

/// Says whether all that should have gone have.
pub fn drop_capabilities(keeps_override: bool) -> bool {
    let Ok(held) = thread::capabilities(None) else { return false };
    let kept = held.effective
        & if keeps_override {
            CapabilitySet::DAC_OVERRIDE | CapabilitySet::DAC_READ_SEARCH
        } else {
            CapabilitySet::empty()
        };
    if held.effective.contains(CapabilitySet::SETPCAP) {
        for capability in CapabilitySet::all().iter() {
            let _ = thread::remove_capability_from_bounding_set(capability);
        }
    }
    // With none inheritable, none stay ambient.
    let wanted =
        CapabilitySets { effective: kept, permitted: kept, inheritable: CapabilitySet::empty() };
    held == wanted || thread::set_capabilities(None, wanted).is_ok()
}
