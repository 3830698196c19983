create table orders (id integer primary key, item bigint not null);
