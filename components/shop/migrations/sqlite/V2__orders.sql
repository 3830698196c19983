create table orders (
    id integer primary key autoincrement,
    email text not null,
    cents bigint not null,
    currency text not null
);
