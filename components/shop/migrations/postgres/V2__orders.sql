create table orders (
    id bigint generated always as identity primary key,
    email text not null,
    cents bigint not null,
    currency text not null
);
