//! Articles, with their tags, favourites and comments.

use wasmboot_sdk::prelude::*;
use wasmboot_sdk::security;

bindings!();

struct Articles;

#[bean(scope = "pooled", prefix = "/api", transactional)]
impl articles::Guest for Articles {
    /// Lists the articles that pass all filters, newest first.
    #[get("/articles")]
    #[validate(limit, min = 1, max = 100)]
    #[transactional(read_only, isolation = "repeatable-read")]
    fn search(
        tag: Option<String>,
        author: Option<String>,
        favorited: Option<String>,
        #[param(default = 20)] limit: u32,
        #[param(default = 0)] offset: u32,
    ) -> ArticlesReply {
        page(
            &Filter {
                tag,
                author,
                favorited,
                follower: None,
            },
            limit,
            offset,
        )
    }

    /// Lists the articles of those whom the caller follows, newest first.
    #[get("/articles/feed")]
    #[validate(limit, min = 1, max = 100)]
    #[transactional(read_only, isolation = "repeatable-read")]
    fn feed(#[param(default = 20)] limit: u32, #[param(default = 0)] offset: u32) -> Result<ArticlesReply, Error> {
        Ok(page(
            &Filter {
                tag: None,
                author: None,
                favorited: None,
                follower: Some(caller()?),
            },
            limit,
            offset,
        ))
    }

    /// Shows an article.
    #[get("/articles/{slug}")]
    #[transactional(read_only, isolation = "repeatable-read")]
    fn show(slug: String) -> Result<ArticleReply, Error> {
        Ok(reply(locate(&slug)?.id))
    }

    /// Publishes an article.
    #[post("/articles", status = 201)]
    #[validate(article.title, not_blank, max = 200)]
    #[validate(article.description, not_blank, max = 1000)]
    #[validate(article.body, not_blank)]
    #[validate(article.tag_list, max = 20, pattern = r"\S.{0,63}")]
    fn create(#[param(from = "field")] article: NewArticle) -> Result<ArticleReply, Error> {
        let id = article_store::add(caller()?, &stem(&article.title), &article);
        article
            .tag_list
            .iter()
            .flatten()
            .for_each(|tag| article_store::tag(id, tag));
        Ok(reply(id))
    }

    /// Changes the fields that are given. The slug follows the title.
    #[put("/articles/{slug}")]
    #[validate(article.title, not_blank, max = 200)]
    #[validate(article.description, not_blank, max = 1000)]
    #[validate(article.body, not_blank)]
    #[validate(article.tag_list, max = 20, pattern = r"\S.{0,63}")]
    fn update(slug: String, #[param(from = "field")] article: ArticleChanges) -> Result<ArticleReply, Error> {
        let Entry { id, author_id } = locate(&slug)?;
        only_for(author_id, "article")?;
        article_store::change(id, article.title.as_deref().map(stem).as_deref(), &article);
        if let Some(tags) = &article.tag_list {
            article_store::untag(id);
            tags.iter().for_each(|tag| article_store::tag(id, tag));
        }
        Ok(reply(id))
    }

    /// Deletes an article, with all that refers to it.
    #[delete("/articles/{slug}")]
    fn delete(slug: String) -> Result<(), Error> {
        let Entry { id, author_id } = locate(&slug)?;
        only_for(author_id, "article")?;
        article_store::remove(id);
        Ok(())
    }

    /// Makes an article one of the caller's favourites.
    #[post("/articles/{slug}/favorite")]
    fn favorite(slug: String) -> Result<ArticleReply, Error> {
        let id = locate(&slug)?.id;
        article_store::favorite(id, caller()?);
        Ok(reply(id))
    }

    /// Takes an article from the caller's favourites.
    #[delete("/articles/{slug}/favorite")]
    fn unfavorite(slug: String) -> Result<ArticleReply, Error> {
        let id = locate(&slug)?.id;
        article_store::unfavorite(id, caller()?);
        Ok(reply(id))
    }

    /// Lists the tags, the most used first.
    #[get("/tags")]
    #[transactional(read_only)]
    fn tags() -> TagsReply {
        TagsReply {
            tags: article_store::tags(),
        }
    }
}

#[bean]
impl comments::Guest for Articles {
    /// Lists an article's comments, oldest first.
    #[get("/articles/{slug}/comments")]
    #[transactional(read_only)]
    fn list_comments(slug: String) -> Result<CommentsReply, Error> {
        Ok(CommentsReply {
            comments: comment_store::all(locate(&slug)?.id, caller().ok()),
        })
    }

    /// Comments on an article.
    #[post("/articles/{slug}/comments", status = 201)]
    #[validate(comment.body, not_blank, max = 10000)]
    fn add_comment(slug: String, #[param(from = "field")] comment: NewComment) -> Result<CommentReply, Error> {
        let id = comment_store::add(locate(&slug)?.id, caller()?, &comment.body);
        Ok(CommentReply {
            comment: comment_store::get(id, caller().ok()),
        })
    }

    /// Deletes a comment.
    #[delete("/articles/{slug}/comments/{id}")]
    fn delete_comment(slug: String, id: i64) -> Result<(), Error> {
        let author = comment_store::author(locate(&slug)?.id, id).ok_or(Error::NotFound("comment".into()))?;
        only_for(author, "comment")?;
        comment_store::remove(id);
        Ok(())
    }
}

fn caller() -> Result<i64, Error> {
    security::principal()
        .and_then(|principal| principal.name.parse().ok())
        .ok_or(Error::Unauthorized("token".into()))
}

fn only_for(author: i64, subject: &str) -> Result<(), Error> {
    if caller()? == author {
        Ok(())
    } else {
        Err(Error::Forbidden(subject.into()))
    }
}

fn locate(slug: &str) -> Result<Entry, Error> {
    article_store::locate(slug).ok_or(Error::NotFound("article".into()))
}

fn reply(id: i64) -> ArticleReply {
    ArticleReply {
        article: article_store::get(id, caller().ok()),
    }
}

fn page(filter: &Filter, limit: u32, offset: u32) -> ArticlesReply {
    let articles = article_store::page(filter, limit, offset, caller().ok());
    ArticlesReply {
        articles,
        articles_count: article_store::count(filter),
    }
}

/// The title's words. The database adds the article's id, which makes a unique slug.
fn stem(title: &str) -> String {
    let words: Vec<_> = title
        .split(|c: char| !c.is_alphanumeric())
        .filter(|word| !word.is_empty())
        .collect();
    words.join("-").to_lowercase()
}
