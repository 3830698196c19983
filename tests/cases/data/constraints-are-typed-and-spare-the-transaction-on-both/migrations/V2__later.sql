create table later (item integer references items deferrable initially deferred);
