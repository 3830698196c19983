create table products (
    id text primary key,
    position integer not null,
    cents integer not null,
    sold integer not null default 0
);

insert into products (id, position, cents) values
    ('tea', 1, 450), ('mug', 2, 1200), ('pot', 3, 3900), ('matcha', 4, 1850), ('whisk', 5, 1400), ('honey', 6, 690);
