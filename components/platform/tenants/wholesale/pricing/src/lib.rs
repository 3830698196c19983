//! A tenant's own prices: the more pieces, the cheaper. The platform's campaign comes on top.

use wasmboot_sdk::prelude::*;

bindings!("pricing-bean");

/// From so many pieces, so many percent.
const TIERS: [(u32, u64); 2] = [(10, 15), (3, 8)];

struct Pricing;

#[bean(scope = "pooled")]
impl pricing::Guest for Pricing {
    fn quote(items: Vec<Item>, list_price: Price) -> Offer {
        let pieces: u32 = items.iter().map(|item| item.quantity).sum();
        let tier = TIERS.into_iter().find(|(least, _)| pieces >= *least);
        let tier = tier.map(|(least, percent)| (format!("from {least} pieces"), percent));
        let campaign = campaigns::current().map(|campaign| (campaign.title, campaign.percent_off.into()));

        let (mut total, mut reasons) = (0, Vec::new());
        for (reason, percent) in tier.into_iter().chain(campaign) {
            total += percent;
            reasons.push(format!("{percent}% ({reason})"));
        }
        Offer {
            total: Price {
                cents: list_price.cents * 100_u64.saturating_sub(total) / 100,
                ..list_price
            },
            reason: (total > 0).then(|| reasons.join(" + ")),
        }
    }
}
