// Books a parcel, as beans/shipping does it in Rust.
import { execute } from "wasmboot:data/sql@0.1.0";

export const shipping = {
  book(order, name, address) {
    const row = [
      { tag: "integer", val: order },
      { tag: "text", val: `${name}\n${address}` },
    ];
    try {
      execute("insert into parcels values (?, ?)", row);
    } catch (error) {
      throw error.payload.val;
    }
  },
};
