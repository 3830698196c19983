//! The products and their stock. It is a singleton, so every request sees the same.

use std::cell::RefCell;

use exports::shop::store::catalog::{self, Item, Product, StockError};
use exports::wasmboot::bean::lifecycle;
use wasi::logging::logging::{Level, log};

wit_bindgen::generate!({ path: "../../wit", world: "catalog-bean", generate_all });

const RANGE: [(&str, &str, u64); 3] = [
    ("tea", "Green tea", 450),
    ("mug", "Stoneware mug", 1200),
    ("pot", "Cast-iron teapot", 3900),
];

thread_local! {
    static PRODUCTS: RefCell<Vec<Product>> = const { RefCell::new(Vec::new()) };
}

struct Catalog;
export!(Catalog);

impl lifecycle::Guest for Catalog {
    fn init() -> Result<(), String> {
        let stock = wasi::config::store::get("stock").map_err(|error| error.to_string())?;
        let in_stock = stock
            .and_then(|text| text.parse().ok())
            .ok_or("`stock` must be a number below 2^32")?;
        let product = |(id, name, cents): (&str, &str, u64)| Product {
            id: id.to_owned(),
            name: name.to_owned(),
            cents,
            in_stock,
        };
        PRODUCTS.set(RANGE.map(product).to_vec());
        log(
            Level::Info,
            "",
            &format!("Stocked {in_stock} each of {} products", RANGE.len()),
        );
        Ok(())
    }

    fn destroy() -> Result<(), String> {
        let left: u64 = PRODUCTS.take().iter().map(|product| u64::from(product.in_stock)).sum();
        log(Level::Info, "", &format!("Closing with {left} items left"));
        Ok(())
    }
}

impl catalog::Guest for Catalog {
    fn products() -> Vec<Product> {
        PRODUCTS.with_borrow(Vec::clone)
    }

    fn reserve(items: Vec<Item>) -> Result<u64, StockError> {
        let mut products = Self::products();
        let mut cents = 0;
        for Item { id, quantity } in items {
            let Some(product) = products.iter_mut().find(|product| product.id == id) else {
                return Err(StockError::UnknownProduct(id));
            };
            product.in_stock = product.in_stock.checked_sub(quantity).ok_or(StockError::SoldOut(id))?;
            cents += product.cents * u64::from(quantity);
            log(
                Level::Debug,
                "",
                &format!("{} of {} would be left", product.in_stock, product.id),
            );
        }
        PRODUCTS.set(products);
        Ok(cents)
    }
}
