create table items (id integer primary key, name text not null, cents bigint not null);
with recursive numbers (n) as (select 1 union all select n + 1 from numbers where n < 10000)
insert into items select n, 'Item ' || n, 100 + n from numbers;

create table sayings (id integer primary key, words text not null);
insert into sayings values
    (1, 'Measure twice & cut once.'),
    (2, 'A <b>bold claim needs a benchmark.'),
    (3, 'Only ratios from one run count.'),
    (4, 'The cache was warm, and the kettle too.'),
    (5, 'Every queue is somebody else waiting.'),
    (6, 'Grüße aus dem Sandkasten.'),
    (7, '速さは測ってから語る。'),
    (8, 'What is not granted is refused.'),
    (9, 'A commit is a promise to the disk.'),
    (10, 'Few locks > many locks.'),
    (11, 'The profile knows better than the hunch.'),
    (12, 'Twelve rows make a page.');

create table payments (order_id bigint primary key, cents bigint not null);
create table parcels (order_id bigint primary key, item bigint not null);
