//! The shop's JSON API. /openapi describes it.

use wasmboot_sdk::prelude::*;

bindings!();

struct Api;

#[bean(scope = "pooled", prefix = "/api")]
impl api::Guest for Api {
    /// Lists the products.
    #[get("/products")]
    fn list_products(in_stock_only: bool) -> Vec<Product> {
        let products = catalog::products().into_iter();
        products
            .filter(|product| product.in_stock > 0 || !in_stock_only)
            .collect()
    }

    /// Finds one product.
    #[get("/products/{id}")]
    fn find_product(id: String) -> Option<Product> {
        catalog::products().into_iter().find(|product| product.id == id)
    }

    /// Places an order, and takes its items out of stock.
    #[post(
        "/orders",
        status = 201,
        errors(invalid = 422, unknown_product = 404, sold_out = 409, declined = 402)
    )]
    #[validate(customer.name, not_blank, max = 80)]
    #[validate(customer.email, email)]
    #[validate(customer.address, not_blank, max = 200)]
    #[validate(items, min = 1, max = 50)]
    #[validate(items.quantity, min = 1)]
    fn create_order(customer: Customer, items: Vec<Item>) -> Result<Order, OrderError> {
        checkout::place_order(&customer, &items)
    }
}
