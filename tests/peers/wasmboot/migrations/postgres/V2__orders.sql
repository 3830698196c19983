create table orders (id bigint generated always as identity primary key, item bigint not null);
analyze;
