create table users (
    id integer primary key autoincrement,
    username text not null unique,
    email text not null,
    password_hash text not null,
    bio text,
    image text
);

create table articles (
    id integer primary key autoincrement,
    author_id integer not null references users,
    stem text not null,
    slug text not null unique generated always as (stem || '-' || id) stored,
    title text not null,
    description text not null,
    body text not null,
    created_at text not null,
    updated_at text not null
);

create table comments (
    id integer primary key autoincrement,
    article_id integer not null references articles on delete cascade,
    author_id integer not null references users,
    body text not null,
    created_at text not null
);
