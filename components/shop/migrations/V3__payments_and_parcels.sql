create table payments (
    order_id bigint primary key references orders,
    payer text not null,
    method text not null,
    cents bigint not null
);

create index payments_by_payer on payments (payer);

create table parcels (
    order_id bigint primary key references orders,
    label text not null
);
